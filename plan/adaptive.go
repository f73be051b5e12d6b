package plan

import (
	"math"
	"slices"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
	"github.com/priodex/priodex/queueing"
)

// These figures are the scheduler's.
const (
	// A topic that has been silent for silenceLimit seconds gets a turn, within silenceShare of the link.
	silenceLimit, silenceShare = 6, 0.05
	// freshFor is the age, in seconds, up to which a topic that is being shed keeps its events.
	freshFor = 0.1
	// maxBacklog is the default bound on the events that wait for one client.
	maxBacklog = 10_000
)

// schedule is what the adaptive scheduler does in the long run. Each
// subscription is a flow of its own, and each of its topics has a queue.
type schedule struct {
	queues []queueGroup
	// starts gives, by flow, the first of its queues, and last their number.
	starts []int
	// sent is, by flow, the share of its load that is sent. ticketed is that share
	// as a gateway that knows only classes and tickets can carry it out.
	sent, ticketed []float64
}

// queueGroup is the queues of one subscription's like topics.
type queueGroup struct {
	topicGroup
	// part is its share of the subscription's load.
	part float64
	// share is what is sent, of what max_rate lets through. floor is the least
	// that it gets, for the cause that raised it last.
	share, floor float64
	raisedBy     rateCause
}

func (q *queueGroup) isWhole() bool { return q.share > 1-1e-6 }

func (s *schedule) queuesOf(d *demand) []queueGroup {
	return s.queues[s.starts[d.flow]:s.starts[d.flow+1]]
}

// leastShare is what the worst served of a demand's topics is sent.
func (s *schedule) leastShare(d *demand) float64 {
	least := 1.0
	for _, q := range s.queuesOf(d) {
		least = min(least, q.share)
	}
	return least
}

// adapt takes the place of decide. It follows the scheduler's order: floors, the
// highest weight, silent topics, and then the most utility for each byte.
func (a *allocation) adapt() {
	a.budget, a.adaptive = a.link.mostBudget(), &schedule{queues: make([]queueGroup, 0, a.count)}
	ls, curves := a.formQueues()
	share := func() {
		for i := range curves {
			curves[i].Floor = max(curves[i].Floor, a.adaptive.queues[i].floor)
		}
		for i, kept := range ls.solve(curves, droprate.Optimized) {
			a.adaptive.queues[i].share = kept
		}
	}
	a.raiseFloors(ls, rateTopWeight, 1, a.topWeights())
	share()
	if a.raiseFloors(ls, rateKeptAlive, silenceShare, keptAlive) {
		share()
	}
	a.sumUpQueues()
	a.classes = a.classesByWeight()
}

func (a *allocation) formQueues() (limits, []droprate.Flow) {
	s, ls, curves := a.adaptive, a.newLimits(a.budget), make([]droprate.Flow, 0, a.count)
	var offered queueing.Work
	a.eachDemand(func(_ *receiver, d *demand) { offered = offered.Plus(d.traffic.work, d.passedLoad) })
	residual := max(0, offered.Second) / max(2*offered.Load, 1e-100)
	s.starts = make([]int, 0, a.count+1)
	for i := range a.flows {
		d, first := a.flows[i].members[0], len(s.queues)
		s.starts = append(s.starts, first)
		var load float64
		a.eachGroup(d, func(g topicGroup) {
			q := queueGroup{topicGroup: g, part: max(g.load, 1e-200) * g.passed(d.MaxRate), floor: a.shedding[i].Floor, raisedBy: rateFloor}
			s.queues, load = append(s.queues, q), load+q.part
		})
		for at := first; at < len(s.queues); at++ {
			s.queues[at].part /= load
			ls.add(at, d, s.queues[at].part)
			curves = append(curves, d.curveOf(&s.queues[at].topicGroup, residual))
		}
	}
	s.starts = append(s.starts, len(s.queues))
	return ls, curves
}

// curveOf gives the utility by which the scheduler ranks a group's topics. It knows
// nothing of losses. residual is the mean time until a busy link falls free.
func (d *demand) curveOf(g *topicGroup, residual float64) droprate.Flow {
	count := g.count
	f := droprate.Flow{Weight: count * d.Utility.weight()}
	switch {
	case d.delivery() == DeliveryLatest:
		// A value gets the next turn after the age at which weight·age²/(2·size) reaches the price of a byte.
		weight, rate, passed := f.Weight, g.rate/count, g.passed(d.MaxRate)
		f.Slope = func(share float64) float64 {
			age := max(0, heldFor(rate, passed*max(share, 1e-12))-residual)
			return weight * passed * rate * age * age / 2
		}
	case !d.isLog:
		f.Slope = func(share float64) float64 { return count * d.Utility.slope(share) }
	}
	return f
}

// heldFor is how long an outdated value waits, if only a share of a topic's events is sent.
// After each send the value stays current for 1/rate, and sends are 1/(share·rate) apart.
func heldFor(rate, share float64) float64 { return (1/share - 1) / rate }

// topWeights returns the share that a queue asks for by having the highest weight:
// all, if on each overloaded link that it crosses that weight's traffic fits.
func (a *allocation) topWeights() func(*demand, *queueGroup) float64 {
	weights, loads := make([]float64, len(a.inner)+1), make([]float64, len(a.inner)+1)
	a.eachDemand(func(_ *receiver, d *demand) {
		for weight := d.Utility.weight(); d != nil && d.load > 0; d = d.below {
			if at := d.on.order; weight > weights[at] {
				weights[at], loads[at] = weight, d.load
			} else if weight == weights[at] {
				loads[at] += d.load
			}
		}
	})
	return func(d *demand, _ *queueGroup) (share float64) {
		for ; d != nil; d = d.below {
			if budget := d.on.link.mostBudget(); d.on.offered > budget {
				if d.Utility.weight() < weights[d.on.order] || loads[d.on.order] > budget {
					return 0
				}
				share = 1
			}
		}
		return share
	}
}

// keptAlive is the share that a queue asks for so as not to fall silent.
func keptAlive(d *demand, q *queueGroup) float64 {
	if least := min(1, q.count/(silenceLimit*q.rate*q.passed(d.MaxRate))); least > q.share+forgiven {
		return least
	}
	return 0
}

// raiseFloors gives the queues what they ask for, within the room that floors
// leave and a part of each link. Where that is too little, each gets the same part of its wish.
func (a *allocation) raiseFloors(ls limits, cause rateCause, most float64, asks func(*demand, *queueGroup) float64) (raised bool) {
	s := a.adaptive
	wishes := make([]float64, len(s.queues))
	a.eachDemand(func(_ *receiver, d *demand) {
		for i := s.starts[d.flow]; i < s.starts[d.flow+1]; i++ {
			wishes[i] = max(0, asks(d, &s.queues[i])-s.queues[i].floor)
		}
	})
	for _, at := range ls {
		room, wished := at.budget, 0.0
		for i, item := range at.items {
			room, wished = room-s.queues[item].floor*at.loads[i], wished+wishes[item]*at.loads[i]
		}
		if room = min(max(room, 0), most*at.budget); wished > room {
			for _, item := range at.items {
				wishes[item] *= room / wished
			}
		}
	}
	for i, wish := range wishes {
		if q := &s.queues[i]; wish > forgiven {
			q.floor, q.raisedBy, raised = min(1, q.floor+wish), cause, true
		}
	}
	return raised
}

// sumUpQueues gives each flow its shares. The kept share is the part that
// is sent in the order of its class, which leaves out the topics that are being shed.
func (a *allocation) sumUpQueues() {
	s, ls := a.adaptive, a.newLimits(a.budget)
	a.kept, s.sent = make([]float64, len(a.flows)), make([]float64, len(a.flows))
	for i := range a.flows {
		d := a.flows[i].members[0]
		var shed, behind float64
		for _, q := range s.queuesOf(d) {
			if shed += q.part * (1 - q.share); !q.isWhole() {
				behind += q.part * (1 - a.shedding[i].Floor)
			}
		}
		a.kept[i], s.sent[i] = max(0, 1-behind), max(0, 1-shed)
		if a.Levels > 0 {
			ls.add(i, d, 1)
		}
	}
	if s.ticketed = s.sent; a.Levels > 0 {
		s.ticketed = slices.Clone(s.sent)
		ls.round(s.ticketed, a.Levels)
	}
}

// classesByWeight puts the flows in the scheduler's order: floors, falling weight, and last those with no whole topic.
func (a *allocation) classesByWeight() []int {
	const apart = 1000 // further than the logarithms of any two weights
	ranks := make([]float64, len(a.flows))
	for i := range a.flows {
		switch {
		case a.shedding[i].Floor > 0:
			ranks[i] = 2 * apart
		case a.kept[i] < forgiven:
			ranks[i] = -apart
		default:
			ranks[i] = math.Log(a.flows[i].members[0].Utility.weight())
		}
	}
	return priority.Cluster(ranks, a.link.Priorities)
}
