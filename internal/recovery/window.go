package recovery

import (
	"slices"
	"time"

	"github.com/priodex/priodex/internal/check"
)

// reordering is how long an event may trail a later one before it is asked for.
const reordering = 20 * time.Millisecond

// window knows which numbers of one epoch are missing.
type window struct {
	// Every number up to have is settled. slots describe those that follow, up to the last known.
	have  uint64
	slots []slot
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

// ask picks the numbers for one request. Those not asked for yet come first, or
// a backlog that waits on the budget would hide a newer loss of a higher class.
func (w *window) ask(now time.Time) check.Ranges {
	var chosen check.Ranges
	for _, asked := range []bool{false, true} {
		var ranges check.Ranges
		for i, s := range w.slots {
			if !s.missed.IsZero() && s.asked == asked && now.Sub(s.missed) >= reordering && !ranges.Add(w.have+1+uint64(i)) {
				break
			}
		}
		chosen = append(chosen, ranges[:min(len(ranges), check.MaxRanges-len(chosen))]...)
	}
	slices.SortFunc(chosen, func(a, b check.Range) int { return int(a.First-w.have) - int(b.First-w.have) })
	for number := range chosen.All {
		w.slots[number-w.have-1].asked = true
	}
	return chosen
}
