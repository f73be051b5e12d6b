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
	// keep is the least share, and load the flow's offered load.
	keep, load float64
	// density is the worth of the members that have a floor, for each unit of load held.
	density float64
	// highest is the member that sets keep.
	highest *demand
}

// floors lists the floors of the flows from first on.
func (a *allocation) floors(first int) (floors []floor) {
	for i := first; i < len(a.flows) && a.anyFloor; i++ {
		f, worth := floor{flow: i}, 0.0
		for _, d := range a.flows[i].members {
			f.load += d.load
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
		f.keep = min(1, f.keep)
		if a.Levels > 0 {
			f.keep = droprate.RoundUp(f.keep, a.Levels)
		}
		f.density = worth / max(f.load, 1e-100)
		floors = append(floors, f)
	}
	return floors
}

// within returns the share of the floor's flow that room has space for, up to the floor.
func (f floor) within(room float64, levels int) float64 {
	if f.keep*f.load <= max(0, room)+forgiven/1000 {
		return f.keep
	}
	keep := max(0, room) / f.load
	if levels > 0 {
		keep = droprate.RoundDown(keep, levels)
	}
	return keep
}

// grantFloors hands out the budget before any policy does: to min_success and
// then to QoS, each in order of value per bit. It completes l.shedding.
func (a *allocation) grantFloors() {
	room := a.link.mostBudget()
	if a.policy.Drop == DropNone {
		room = math.Inf(1)
	}
	a.shedding = reuse(&a.space.shedding, len(a.flows))
	clear(a.shedding)
	for _, f := range byFalling(a.floors(0), func(f floor) float64 { return f.density }) {
		keep := f.within(room-a.floorLoad, a.Levels)
		a.shedding[f.flow].Floor, a.floorLoad = keep, a.floorLoad+keep*f.load
	}

	var asking []*demand
	if a.anyQoS {
		a.eachDemand(func(_ *receiver, d *demand) {
			if d.QoS > 0 {
				asking = append(asking, d)
			}
		})
	}
	for _, d := range byFalling(asking, func(d *demand) float64 { return d.density }) {
		if more := d.load * (1 - a.shedding[d.flow].Floor); more == 0 || a.floorLoad+more <= room+forgiven/1000 {
			d.reliable = true
			a.floorLoad, a.reserved = a.floorLoad+more, a.reserved+d.load
		}
	}

	for i := range a.flows {
		a.shedding[i] = a.flows[i].forShedding(a.shedding[i].Floor)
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
