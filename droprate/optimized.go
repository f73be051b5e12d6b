package droprate

import "math"

// Optimized keeps the shares that give the most summed utility (Eq. 28).
//
// At the optimum every flow that is partly kept gains the same utility from
// its last unit of load: the price. The search narrows a bracket around that
// price, and forgets each flow as soon as its share is the same at both ends.
// A flow with no load is kept whole.
func Optimized(flows []Flow, budget float64) []float64 {
	kept := make([]float64, len(flows))
	var offered float64
	for i := range flows {
		kept[i] = 1
		offered += flows[i].Load
	}
	if offered <= budget {
		return kept
	}

	open := make([]bidder, 0, len(flows))
	cheap, dear := math.MaxFloat64, 0.0
	for i := range flows {
		flow := &flows[i]
		if flow.Load == 0 || flow.Floor >= 1 {
			budget -= flow.Load
			continue
		}
		b := bidder{flow: i, load: flow.Load, least: flow.Floor, most: 1}
		b.first, b.last = flow.bid(flow.Floor), flow.bid(1)
		if flow.Slope == nil {
			b.scale, b.offset = flow.Weight/flow.Load, 1/(1-flow.Loss)
		}
		open = append(open, b)
		cheap, dear = min(cheap, b.last), max(dear, b.first)
	}
	// A curve that ends level bids 0, which a bracket of ratios cannot hold.
	cheap, dear = max(cheap/2, dear*1e-60), dear*2

	for len(open) > 0 && dear > cheap*(1+tolerance) {
		price := math.Sqrt(cheap) * math.Sqrt(dear)
		var load float64
		for i := range open {
			b := &open[i]
			b.trial = b.shareAt(price, flows)
			load += b.load * b.trial
		}
		fits := load <= budget
		if fits {
			dear = price
		} else {
			cheap = price
		}
		undecided := 0
		for i := range open {
			b := &open[i]
			if fits {
				b.least = b.trial
			} else {
				b.most = b.trial
			}
			if b.least >= b.most {
				kept[b.flow] = b.most
				budget -= b.load * b.most
				continue
			}
			if undecided != i {
				open[undecided] = *b
			}
			undecided++
		}
		open = open[:undecided]
	}
	settle(open, budget, kept)
	return kept
}

// tolerance is the relative width at which a bracket counts as closed.
const tolerance = 1e-9

// bidder is a flow whose share is still between least and most.
type bidder struct {
	flow               int
	load               float64
	least, most, trial float64
	// first and last are its bids at its floor and at 1.
	first, last float64
	// A log utility keeps scale/price − offset. Any other has an offset of 0.
	scale, offset float64
}

// bid is the marginal utility for each unit of load, at a kept share.
func (f *Flow) bid(keep float64) float64 {
	const most = 1e150 // keeps the bracket finite when a load is next to nothing
	if f.Slope != nil {
		return min(most, f.Slope(keep)/f.Load)
	}
	return min(most, f.Weight/(1/(1-f.Loss)+keep)/f.Load)
}

func (b *bidder) shareAt(price float64, flows []Flow) float64 {
	switch {
	case price >= b.first:
		return b.least
	case price <= b.last:
		return b.most
	case b.offset > 0:
		return min(max(b.scale/price-b.offset, b.least), b.most)
	}
	return flows[b.flow].search(price, b.least, b.most)
}

// search finds the share between low and high at which the bid falls to the
// price. It draws secants, and bisects after one that gains little, as at a corner.
func (f *Flow) search(price, low, high float64) float64 {
	above, below := f.bid(low)-price, f.bid(high)-price
	if above <= 0 || high-low <= tolerance {
		return low
	}
	if below >= 0 {
		return high
	}
	for bisect := false; high-low > tolerance; {
		share := low + (high-low)*above/(above-below)
		if bisect {
			share = (low + high) / 2
		}
		gap := f.bid(share) - price
		if math.Abs(gap) < price*tolerance/1000 {
			return share
		}
		if gap > 0 {
			bisect, low, above = gap > above/2, share, gap
		} else {
			bisect, high, below = gap < below/2, share, gap
		}
	}
	return low
}

// settle gives the flows that are indifferent at the price the same part of
// their range, which lands on the budget exactly.
func settle(open []bidder, budget float64, kept []float64) {
	var span float64
	for i := range open {
		budget -= open[i].load * open[i].least
		span += open[i].load * (open[i].most - open[i].least)
	}
	part := 0.0
	if span > 0 {
		part = min(max(budget/span, 0), 1)
	}
	for _, b := range open {
		kept[b.flow] = min(1, b.least+part*(b.most-b.least))
	}
}
