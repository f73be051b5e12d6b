package recovery

import (
	"cmp"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/active/check"
)

// reordering is how long an event may trail a later one before it is asked for.
const reordering = 20 * time.Millisecond

// window knows which numbers of one epoch are missing.
type window struct {
	// Every number up to have is settled. slots describe those that follow, up to the last known.
	have  uint64
	slots []slot
	// turn is the last number that was asked for again.
	turn uint64
}

type slot struct {
	// missed is when the number was found missing, and zero once it is settled.
	missed time.Time
	asked  bool
}

func (w *window) last() uint64 { return w.have + uint64(len(w.slots)) }

// extend learns that the numbers up to last were sent, and returns how many are news.
func (w *window) extend(now time.Time, last uint64) (added uint64) {
	for w.last() < min(last, w.have+check.Window) {
		w.slots = append(w.slots, slot{missed: now})
		added++
	}
	return added
}

// settle stops waiting for a number, and reports whether it was missing.
func (w *window) settle(number uint64) bool {
	if number <= w.have || number > w.last() || w.slots[number-w.have-1].missed.IsZero() {
		return false
	}
	w.slots[number-w.have-1] = slot{}
	for len(w.slots) > 0 && w.slots[0].missed.IsZero() {
		w.slots = w.slots[1:]
		w.have++
	}
	return true
}

// ask picks the numbers for one request: first those not asked for yet, then
// the others in rotation. A backlog that waits on the budget would otherwise
// hide the newer losses of a higher class.
func (w *window) ask(now time.Time) check.Ranges {
	var chosen check.Ranges
	pick := func(asked bool, after, upTo uint64) (last uint64) {
		var ranges check.Ranges
		for number := max(after, w.have) + 1; number <= min(upTo, w.last()); number++ {
			s := w.slots[number-w.have-1]
			if !s.missed.IsZero() && s.asked == asked && now.Sub(s.missed) >= reordering && !ranges.Add(number) {
				break
			}
		}
		for _, span := range ranges[:min(len(ranges), check.MaxRanges-len(chosen))] {
			chosen, last = append(chosen, span), span.Last
		}
		return last
	}
	pick(false, 0, w.last())
	onward := pick(true, w.turn, w.last())
	w.turn = cmp.Or(pick(true, 0, w.turn), onward, w.turn)
	slices.SortFunc(chosen, func(a, b check.Range) int { return cmp.Compare(a.First, b.First) })
	for number := range chosen.All {
		w.slots[number-w.have-1].asked = true
	}
	return chosen
}
