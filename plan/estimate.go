package plan

import (
	"github.com/priodex/priodex/priority"
	"github.com/priodex/priodex/queueing"
)

// block sums up flows that will share a class, so that many arrangements can be tried quickly.
type block struct {
	flows, tier, class int
	work               queueing.Work
	packets            float64
	// utility is, by tier, what it gains if nothing is late, and slack the sum of utility × slack.
	utility, slack [maxTiers + 1]float64
}

func (b *block) add(other *block, sign float64) {
	b.work, b.packets = b.work.Plus(other.work, sign), b.packets+sign*other.packets
	for tier := range b.utility {
		b.utility[tier] += sign * other.utility[tier]
		b.slack[tier] += sign * other.slack[tier]
	}
}

func (b *block) total() (utility float64) {
	for _, u := range b.utility {
		utility += u
	}
	return utility
}

func (b *block) density() float64 { return b.total() / max(b.work.Load, 1e-100) }

// fillBlocks adds the kept part of every subscription to the block of its flow.
func (a *allocation) fillBlocks(blocks []block, blockOf []int, kept []float64) {
	var copies []float64 // of each filter's events
	if a.policy.Arrivals == ArrivalsBatched {
		copies = make([]float64, len(a.sources)+1)
		a.eachDemand(func(_ *receiver, d *demand) { copies[a.slots[d.filter]] += d.keep(kept) })
	}
	a.eachDemand(func(r *receiver, d *demand) {
		keep := d.keep(kept)
		if keep == 0 {
			return
		}
		b, work := &blocks[blockOf[d.flow]], d.traffic.work
		if copies != nil { // as if each batch were one job
			batch := 1 + max(0, copies[a.slots[d.filter]]-keep)
			work.Second, work.Third = work.Second*batch, work.Third*batch*batch
		}
		b.work = b.work.Plus(work, keep*r.passage.share*d.passedLoad)
		b.packets += d.traffic.packets * keep * r.passage.share * d.passedLoad
		if !d.hasDeadline || d.slack > 0 {
			utility := d.utilityAt(keep * d.survival)
			b.utility[d.tier] += utility
			b.slack[d.tier] += utility * d.slack
		}
	})
}

// delayEstimate estimates what a link loses to lateness, from two moments of each class's wait.
type delayEstimate struct {
	tiers   int
	batched bool
	all     queueing.Work
	utility float64
}

func (a *allocation) newDelayEstimate(blocks []block) delayEstimate {
	e := delayEstimate{tiers: len(a.tiers), batched: a.policy.Arrivals == ArrivalsBatched}
	for i := range blocks {
		e.all, e.utility = e.all.Plus(blocks[i].work, 1), e.utility+blocks[i].total()
	}
	return e
}

func (e delayEstimate) wait(higher, own queueing.Work) queueing.Time {
	upTo := higher.Plus(own, 1)
	if !e.batched || e.all.Load <= 0 {
		return queueing.Wait(higher, upTo, e.all.Plus(upTo, -1))
	}
	// A class meets only the part of each batch that is in it or above it, and half of that part is ahead of a copy.
	part := upTo.Load / e.all.Load
	upTo.Second, upTo.Third = upTo.Second*part, upTo.Third*part*part
	ahead := upTo.Second / max(2*upTo.Load, 1e-100)
	return queueing.Wait(higher, upTo, queueing.Work{}).Plus(higher.Stretch(queueing.Time{Mean: ahead, Variance: ahead * ahead / 3}))
}

// A log utility loses the part 1 − ln(2−x)/ln 2 of its worth when a share x is
// late. The parabola that stands for it has that curve's slope at x = 0, which
// is 1/(2 ln 2), and its value at x = 1. It is never more than 0.02 off.
const lateSlope = 0.72

// late returns the utility that a class loses behind the higher work.
func (e delayEstimate) late(higher queueing.Work, class *block) (lost float64) {
	wait := e.wait(higher, class.work)
	for tier, utility := range class.utility[:e.tiers] {
		if utility > 1e-12*e.utility {
			late := wait.Beyond(class.slack[tier] / utility)
			lost += utility * late * (lateSlope + (1-lateSlope)*late)
		}
	}
	return lost
}

// cut divides ordered blocks into classes, and returns each block's class and the utility lost.
func (e delayEstimate) cut(order []*block, classes int) ([]int, float64) {
	sums := make([]block, len(order)+1)
	for i, b := range order {
		sums[i+1] = sums[i]
		sums[i+1].add(b, 1)
	}
	n := float64(len(order))
	return priority.Cut(len(order), classes, func(first, end int) float64 {
		class := sums[end]
		class.add(&sums[first], -1)
		// Where lateness hardly differs, prefer small classes of one tier, the smallest on top.
		// This depends on no load, so the classes stay put while traffic wavers.
		size := float64(end - first)
		untidy := size * size * (2 - float64(first)/n)
		if order[first].tier != order[end-1].tier {
			untidy += n * n / 4
		}
		return e.late(sums[first].work, &class) + 1e-6*e.utility*untidy
	})
}
