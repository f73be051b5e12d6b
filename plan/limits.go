package plan

import (
	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
)

// A limit is one link's budget, and the load on it of each item that crosses it.
// An item is whatever keeps one share: a flow, a subscription or some of its topics.
type limit struct {
	budget float64
	items  []int
	loads  []float64
}

// limits has an entry for each link, in the order of [linkDemand.inner], and last the outermost.
type limits []limit

// newLimits starts from what granted QoS leaves of each budget. The outermost link's is given.
func (l *linkDemand) newLimits(budget float64) limits {
	ls := make(limits, len(l.inner)+1)
	for i, inner := range l.inner {
		ls[i].budget = max(0, inner.link.mostBudget()-inner.reserved)
	}
	ls[len(l.inner)] = limit{max(0, budget-l.reserved), make([]int, 0, l.count), make([]float64, 0, l.count)}
	return ls
}

// add counts a part of a demand towards an item. Items must come in order.
func (ls limits) add(item int, d *demand, part float64) {
	for ; d != nil; d = d.below {
		at := &ls[d.on.order]
		if last := len(at.items) - 1; last >= 0 && at.items[last] == item {
			at.loads[last] += part * d.load
		} else {
			at.items, at.loads = append(at.items, item), append(at.loads, part*d.load)
		}
	}
}

// solve applies a drop policy to each link in turn, from the inside out, and
// offers each only what the links inside it kept.
//
// For concave utilities that gives the optimum: an outer link only adds to the
// price of load, so no item would keep more than its inner links allow it.
// The argument needs an item's loads on the links to be in the same proportion
// as every other's, which holds when the links have the same overhead and MTU.
func (ls limits) solve(flows []droprate.Flow, policy func([]droprate.Flow, float64) []float64) []float64 {
	kept := keepAll(flows, 0)
	offered := make([]droprate.Flow, 0, len(flows))
	for _, at := range ls {
		offered = offered[:0]
		for i, item := range at.items {
			offered = append(offered, thinned(flows[item], at.loads[i], kept[item]))
		}
		for i, keep := range policy(offered, at.budget) {
			item := at.items[i]
			kept[item] = max(flows[item].Floor, kept[item]*keep)
		}
	}
	return kept
}

func keepAll(flows []droprate.Flow, _ float64) []float64 {
	kept := make([]float64, len(flows))
	for i := range kept {
		kept[i] = 1
	}
	return kept
}

// thinned describes a share of a flow as a flow of its own.
func thinned(f droprate.Flow, load, share float64) droprate.Flow {
	if f.Load = load * share; share == 1 || share == 0 {
		return f
	}
	f.Floor = min(1, f.Floor/share)
	weight, survival, slope := f.Weight, 1-f.Loss, f.Slope
	const resolved = 1e-6 // below this, 1 − Loss would have lost its digits
	switch {
	case slope != nil:
		f.Slope = func(keep float64) float64 { return share * slope(share*keep) }
	case survival*share < resolved:
		f.Slope = func(keep float64) float64 { return weight * survival * share / (1 + survival*share*keep) }
	default:
		f.Loss = 1 - survival*share
	}
	return f
}

// round turns the kept shares into multiples of 1/levels, as [droprate.Round] does, within every limit.
func (ls limits) round(kept []float64, levels int) {
	type use struct {
		limit int
		load  float64
	}
	remainders, uses, left := make([]float64, len(kept)), make([][]use, len(kept)), make([]float64, len(ls))
	for item, share := range kept {
		kept[item] = droprate.RoundDown(share, levels)
		remainders[item] = share - kept[item]
	}
	step := 1 / float64(levels)
	for index, at := range ls {
		left[index] = at.budget
		for i, item := range at.items {
			if left[index] -= kept[item] * at.loads[i]; remainders[item] > forgiven {
				uses[item] = append(uses[item], use{index, step * at.loads[i]})
			}
		}
	}
	for _, item := range priority.Rank(remainders) {
		fits := len(uses[item]) > 0
		for _, u := range uses[item] {
			fits = fits && u.load <= left[u.limit]
		}
		if !fits {
			continue
		}
		kept[item] = droprate.RoundDown(kept[item]+step, levels)
		for _, u := range uses[item] {
			left[u.limit] -= u.load
		}
	}
}
