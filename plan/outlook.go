package plan

import (
	"math"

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
func (l *linkPlanner) fillBlocks(blocks []block, blockOf []int, kept []float64) {
	var copies []float64 // of each filter's events
	if l.policy.Arrivals == ArrivalsBatched {
		copies = make([]float64, len(l.sources)+1)
		l.eachDemand(func(_ *receiver, d *demand) { copies[l.slots[d.filter]] += d.keep(kept) })
	}
	l.eachDemand(func(r *receiver, d *demand) {
		keep := d.keep(kept)
		if keep == 0 {
			return
		}
		b, work := &blocks[blockOf[d.flow]], d.traffic.work
		if copies != nil { // as if each batch were one job
			batch := 1 + max(0, copies[l.slots[d.filter]]-keep)
			work.Second, work.Third = work.Second*batch, work.Third*batch*batch
		}
		b.work = b.work.Plus(work, keep*r.passage.share)
		b.packets += d.traffic.packets * keep * r.passage.share
		if !d.hasDeadline || d.slack > 0 {
			utility := d.utilityAt(keep * d.survival)
			b.utility[d.tier] += utility
			b.slack[d.tier] += utility * d.slack
		}
	})
}

// outlook estimates what a link loses to lateness, from two moments of each class's wait.
type outlook struct {
	tiers   int
	batched bool
	all     queueing.Work
	utility float64
}

func (l *linkPlanner) newOutlook(blocks []block) outlook {
	o := outlook{tiers: len(l.tiers), batched: l.policy.Arrivals == ArrivalsBatched}
	for i := range blocks {
		o.all, o.utility = o.all.Plus(blocks[i].work, 1), o.utility+blocks[i].total()
	}
	return o
}

func (o outlook) wait(higher, own queueing.Work) queueing.Time {
	upTo := higher.Plus(own, 1)
	if !o.batched || o.all.Load <= 0 {
		return queueing.Wait(higher, upTo, o.all.Plus(upTo, -1))
	}
	// A class meets only the part of each batch that is in it or above it, and half of that part is ahead of a copy.
	part := upTo.Load / o.all.Load
	upTo.Second, upTo.Third = upTo.Second*part, upTo.Third*part*part
	ahead := upTo.Second / max(2*upTo.Load, 1e-100)
	return queueing.Wait(higher, upTo, queueing.Work{}).Plus(higher.Stretch(queueing.Time{Mean: ahead, Variance: ahead * ahead / 3}))
}

// late returns the utility that a class loses behind the higher work.
func (o outlook) late(higher queueing.Work, class *block) (lost float64) {
	wait := o.wait(higher, class.work)
	for tier, utility := range class.utility[:o.tiers] {
		if utility > 1e-12*o.utility {
			late := wait.Beyond(class.slack[tier] / utility)
			lost += utility * late * (0.72 + 0.28*late) // as a log utility falls
		}
	}
	return lost
}

// cut divides ordered blocks into classes, and returns each block's class and the utility lost.
func (o outlook) cut(order []*block, classes int) ([]int, float64) {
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
		return o.late(sums[first].work, &class) + 1e-6*o.utility*untidy
	})
}

// autoBudgets are the loads that an automatic headroom chooses from.
var autoBudgets = [...]float64{0.99, 0.98, 0.97, 0.955, 0.94, 0.92, 0.9, 0.87, 0.84, 0.8, 0.75, 0.7, 0.65, 0.6, 0.5, 0.4, 0.3}

// mostBudget is the highest load that the link may be given.
func (l Link) mostBudget() float64 {
	if l.Headroom.Auto {
		return autoBudgets[0]
	}
	return 1 - l.Headroom.Share
}

// tuneHeadroom lowers the budget while that gains on-time utility.
func (l *linkPlanner) tuneHeadroom() {
	best, atStake := l.judge(l.decision)
	worse := 0
	for _, budget := range autoBudgets[1:] {
		// Less load can win back only what is late, and must pay for that in events shed.
		if atStake <= 1e-4*best || worse == 2 || budget < l.floorLoad {
			return
		}
		if budget >= l.offered {
			continue
		}
		candidate := l.decideFor(budget)
		utility, lost := l.judge(candidate)
		if worse++; utility > best {
			l.decision, best, worse = candidate, utility, 0
		}
		atStake = utility + lost - best
	}
}

// judge estimates a decision's on-time utility, and what it loses to lateness and to a full buffer.
func (l *linkPlanner) judge(d decision) (utility, lost float64) {
	classes := d.sums
	if classes == nil {
		classes = make([]block, l.link.Priorities)
		l.fillBlocks(classes, d.classes, d.kept)
	}
	o := l.newOutlook(classes)
	var higher queueing.Work
	var packets float64
	for i := range classes {
		lost += o.late(higher, &classes[i])
		higher, packets = higher.Plus(classes[i].work, 1), packets+classes[i].packets
	}
	lost += o.utility * overflow(o.all, packets, l.link.Buffer)
	return o.utility - lost, lost
}

// overflow estimates the share of packets that a stable link loses to a full
// buffer, from the exponential tail that its backlog has in heavy traffic.
func overflow(work queueing.Work, packetRate float64, buffer int) float64 {
	if work.Saturated() || work.Load <= 0 || packetRate <= 0 || work.Second <= 0 {
		return 0
	}
	backlog := queueing.Wait(queueing.Work{}, work, queueing.Work{}).Mean
	full := work.Load * math.Exp(-work.Load*float64(buffer)*work.Load/packetRate/backlog)
	return (1 - work.Load) * full / (1 - work.Load*full)
}
