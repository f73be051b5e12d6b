package plan

import (
	"math"
	"slices"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
)

// forgiven is the rounding error allowed when a load is held against a budget, or a share against a floor.
const forgiven = 1e-9

// floor is what the floors of a flow's members ask of the whole flow.
type floor struct {
	flow int
	// keep is the least share.
	keep float64
	// loads are what the flow offers each link that it crosses, the outermost first.
	loads []linkLoad
	// density is the worth of the members that have a floor, for each unit of load held.
	density float64
	// highest is the member that sets keep.
	highest *demand
}

type linkLoad struct {
	on   *linkDemand
	load float64
}

func loadsOf(members ...*demand) (loads []linkLoad) {
	for _, d := range members {
		for depth := 0; d != nil; depth, d = depth+1, d.below {
			if depth == len(loads) {
				loads = append(loads, linkLoad{on: d.on})
			}
			loads[depth].load += d.load
		}
	}
	return loads
}

// floors lists the floors of the flows from first on.
func (a *allocation) floors(first int) (floors []floor) {
	for i := first; i < len(a.flows) && a.anyFloor; i++ {
		f, worth := floor{flow: i}, 0.0
		for _, d := range a.flows[i].members {
			if d.MinSuccess > 0 {
				worth += d.worth
			}
			if keep := d.MinSuccess / d.survival; keep > f.keep {
				f.keep, f.highest = keep, d
			}
		}
		if f.highest == nil {
			continue
		}
		f.keep, f.loads = min(1, f.keep), loadsOf(a.flows[i].members...)
		if a.Levels > 0 {
			f.keep = droprate.RoundUp(f.keep, a.Levels)
		}
		f.density = worth / max(f.loads[0].load, 1e-100)
		floors = append(floors, f)
	}
	return floors
}

// within returns the share of the floor's flow that every link has room for, up to the floor, and the link that bounds it.
func (f floor) within(room func(*linkDemand) float64, levels int) (keep float64, tightest linkLoad) {
	keep = f.keep
	for _, l := range f.loads {
		left := max(0, room(l.on))
		if keep*l.load <= left+forgiven/1000 {
			continue
		}
		if keep, tightest = left/l.load, l; levels > 0 {
			keep = droprate.RoundDown(keep, levels)
		}
	}
	return keep, tightest
}

// grantFloors hands out the budget before any policy does: to min_success and
// then to QoS, each in order of value per bit. It completes a.shedding.
func (a *allocation) grantFloors() {
	a.shedding = reuse(&a.space.shedding, len(a.flows))
	clear(a.shedding)
	for _, f := range byFalling(a.floors(0), func(f floor) float64 { return f.density }) {
		keep, _ := f.within(a.roomForFloors, a.Levels)
		a.shedding[f.flow].Floor = keep
		for _, l := range f.loads {
			l.on.floorLoad += keep * l.load
		}
	}
	if a.policy.Drop == DropAdaptive {
		return // the scheduler gives QoS no rank
	}
	if a.anyWantsAll {
		a.grantQoS()
	}
	for i := range a.flows {
		a.shedding[i] = a.flows[i].forShedding(a.shedding[i].Floor)
	}
}

func (a *allocation) roomForFloors(l *linkDemand) float64 {
	if a.policy.Drop == DropNone {
		return math.Inf(1)
	}
	return l.link.mostBudget() - l.floorLoad
}

// grantQoS takes the subscriptions that want every event out of shedding, where they fit.
func (a *allocation) grantQoS() {
	var alone []float64
	if a.QoSByWorth && a.defaultDrop && a.isManaged() {
		alone = a.keptAlone(make([]droprate.Flow, 0, a.count))
	}
	var asking []*demand
	next := 0
	a.eachDemand(func(_ *receiver, d *demand) {
		if d.wantsAll() && (alone == nil || alone[next] > 1-1e-6) {
			asking = append(asking, d)
		}
		next++
	})
	for _, d := range byFalling(asking, func(d *demand) float64 { return d.density }) {
		loads, unheld := loadsOf(d), 1-a.shedding[d.flow].Floor
		d.reliable = !slices.ContainsFunc(loads, func(l linkLoad) bool {
			return l.load*unheld > max(0, a.roomForFloors(l.on)+forgiven/1000)
		})
		for i := 0; d.reliable && i < len(loads); i++ {
			loads[i].on.floorLoad += loads[i].load * unheld
			loads[i].on.reserved += loads[i].load
		}
	}
}

// byFalling returns the items in falling order of value. Equal ones keep their order.
func byFalling[T any](items []T, value func(T) float64) []T {
	values, sorted := make([]float64, len(items)), slices.Clone(items)
	for i, item := range items {
		values[i] = value(item)
	}
	for rank, i := range priority.Rank(values) {
		sorted[rank] = items[i]
	}
	return sorted
}
