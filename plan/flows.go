package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
)

// flow is subscriptions of one subscriber that share a class and a drop rate.
type flow struct {
	members []*demand
	// number counts from 0 within the subscriber.
	number int32
	// tier is that of its tightest deadline.
	tier uint8
	// quiet is set when it is too small to delay anything, and so rides in the top class.
	quiet bool
}

// formFlows puts every subscription of the link into a flow.
func (a *allocation) formFlows() {
	most := 0
	for _, r := range a.receivers {
		most += min(len(r.demands), cmp.Or(r.maxFlows, len(r.demands)))
	}
	a.flows, a.values = reuse(&a.space.flows, most)[:0], reuse(&a.space.values, most)[:0]
	g := grouper{allocation: a}
	if a.schedulesDeadlines() && most < a.count {
		g.planEachAlone()
	}
	members := reuse(&a.space.members, a.count)
	for i := range a.receivers {
		r := &a.receivers[i]
		g.group(r, members[:len(r.demands)])
		members = members[len(r.demands):]
	}
}

// grouper cuts one subscriber's subscriptions after another into flows.
type grouper struct {
	*allocation
	// next numbers the subscriber's next flow.
	next int32

	// alone is the share that each subscription would keep in a flow of its own, at price.
	alone []float64
	price float64
	// coarse maps, for a number of groups, each tier to its group.
	coarse map[int][]int

	kmeans             priority.KMeans
	points             []point
	positions, weights []float64
}

// point places a subscription on a line, near those that it can share a flow with.
type point struct {
	*demand
	position, weight float64
}

// group forms a receiver's flows. members is room for its subscriptions.
func (g *grouper) group(r *receiver, members []*demand) {
	g.next = 0
	for i := range members {
		members[i] = &r.demands[i]
	}
	slices.SortFunc(members, func(a, b *demand) int {
		switch {
		case a.density > b.density:
			return -1
		case a.density < b.density:
			return 1
		}
		return strings.Compare(a.Topic, b.Topic)
	})
	flows := cmp.Or(r.maxFlows, len(members))
	if g.policy.Drop == DropAdaptive { // connections then have no bearing on what is sent
		g.cutEvenly(members, len(members))
		for i, d := range members {
			g.flows[d.flow].number = int32(priority.Run(i, len(members), min(flows, len(members))))
		}
		return
	}
	if flows >= len(members) || flows == 1 {
		g.cutEvenly(members, flows)
		return
	}
	if floored := floorsFirst(members); floored > 0 {
		// A floor holds up its whole flow, so floors get flows of their own: half of them, if the rest need the others.
		g.cutByFloor(members[:floored], max(1, flows-min(len(members)-floored, (flows+1)/2)))
		members, flows = members[floored:], flows-int(g.next)
	}
	if g.alone != nil && flows < len(members) {
		g.cutByNeed(members, flows)
	} else {
		g.cutEvenly(members, flows)
	}
}

// floorsFirst moves the subscriptions that have a floor to the front, and counts them.
func floorsFirst(members []*demand) (floored int) {
	lacksFloor := func(d *demand) int {
		if d.hasFloor {
			return 0
		}
		return 1
	}
	for _, d := range members {
		floored += 1 - lacksFloor(d)
	}
	if floored > 0 {
		slices.SortStableFunc(members, func(a, b *demand) int { return lacksFloor(a) - lacksFloor(b) })
	}
	return floored
}

// cutEvenly is the paper's grouping: runs of near-equal length, in order of density.
func (g *grouper) cutEvenly(members []*demand, flows int) {
	if flows >= len(members) {
		g.cut(members, func(i int) int { return i })
		return
	}
	g.cut(members, func(i int) int { return priority.Run(i, len(members), flows) })
}

// cutByFloor joins the subscriptions whose floors are most alike. It reads
// nothing of other subscribers, so that [Admit] can price floors exactly.
func (g *grouper) cutByFloor(members []*demand, flows int) {
	if flows >= len(members) {
		g.cutEvenly(members, flows)
		return
	}
	g.points = g.points[:0]
	for rank, d := range members {
		g.points = append(g.points, point{d, tieBreak(rank, len(members)) - d.MinSuccess, d.worth / d.density})
	}
	g.cutAtGaps(members, flows)
}

// cutByNeed joins the subscriptions that need the same class and would keep
// the same share, which loses the least against planning each alone.
func (g *grouper) cutByNeed(members []*demand, flows int) {
	// Kept shares span 1, so groups of tiers stay apart, and tiers of one group part only when flows are to spare.
	const groupGap, tierGap = 3, 0.01
	groups := g.tierGroups(max(2, (flows+2)/3))
	g.points = g.points[:0]
	for rank, d := range members {
		tier, keep := int(d.tier), g.alone[d.flow]
		if keep == 0 {
			tier = len(g.tiers) // what is shed has no deadline to meet
		}
		position := groupGap*float64(groups[tier]) + 1 - keep + tierGap*float64(tier) + tieBreak(rank, len(members))
		g.points = append(g.points, point{d, position, d.worth + g.price*d.load})
	}
	g.cutAtGaps(members, flows)
}

// tieBreak spreads otherwise equal subscriptions by their density's rank.
func tieBreak(rank, n int) float64 { return 1e-3 * float64(rank) / float64(n) }

// cutAtGaps forms flows by k-means over g.points, and reorders members to match.
func (g *grouper) cutAtGaps(members []*demand, flows int) {
	slices.SortStableFunc(g.points, func(a, b point) int { return cmp.Compare(a.position, b.position) })
	g.positions, g.weights = g.positions[:0], g.weights[:0]
	for i, p := range g.points {
		members[i], g.positions, g.weights = p.demand, append(g.positions, p.position), append(g.weights, p.weight)
	}
	runs := g.kmeans.Group(g.positions, g.weights, flows)
	g.cut(members, func(i int) int { return runs[i] })
}

// cut makes a flow of each stretch of members that has the same run.
func (g *grouper) cut(members []*demand, run func(i int) int) {
	for first, end := 0, 1; first < len(members); end++ {
		if end < len(members) && run(end) == run(first) {
			continue
		}
		f, value := flow{members: members[first:end], number: g.next, tier: members[first].tier}, 0.0
		for _, d := range f.members {
			d.flow, f.tier, value = int32(len(g.flows)), min(f.tier, d.tier), value+d.density
		}
		g.flows, g.values = append(g.flows, f), append(g.values, value)
		g.next++
		first = end
	}
}

// planEachAlone finds what each subscription would keep in a flow of its own,
// and has its flow field point to that share until it joins a real flow.
func (g *grouper) planEachAlone() {
	g.alone = g.keptAlone(reuse(&g.space.shedding, g.count)[:0])
	var next int32
	g.eachDemand(func(_ *receiver, d *demand) {
		d.flow, next = next, next+1
		if keep := g.alone[d.flow]; keep < 1 {
			g.price = max(g.price, d.slope(min(1, keep+1e-6))/d.load)
		}
	})
}

// forShedding describes the members of a flow that can be shed.
func (f *flow) forShedding(floor float64) droprate.Flow {
	shed := droprate.Flow{Floor: floor}
	closedForm := true
	for _, d := range f.members {
		if d.reliable {
			continue
		}
		closedForm = closedForm && d.isLog && (shed.Weight == 0 || nearlyEqual(shed.Loss, 1-d.survival))
		shed.Load, shed.Weight, shed.Loss = shed.Load+d.load, shed.Weight+d.logWeight(), 1-d.survival
	}
	if !closedForm {
		shed.Slope = func(keep float64) (sum float64) {
			for _, d := range f.members {
				if !d.reliable {
					sum += d.slope(keep)
				}
			}
			return sum
		}
	}
	return shed
}

func nearlyEqual(a, b float64) bool { return a-b < 1e-12 && b-a < 1e-12 }
