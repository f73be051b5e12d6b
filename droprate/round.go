package droprate

import (
	"math"

	"github.com/priodex/priodex/priority"
)

// slack forgives the rounding error in a share that is meant to be a whole level.
const slack = 1e-9

// RoundUp returns the least multiple of 1/levels that is at least share.
func RoundUp(share float64, levels int) float64 {
	return max(0, math.Ceil(share*float64(levels)-slack)) / float64(levels)
}

// RoundDown returns the greatest multiple of 1/levels that is at most share.
func RoundDown(share float64, levels int) float64 {
	return math.Floor(share*float64(levels)+slack) / float64(levels)
}

// Round turns the kept shares, in place, into multiples of 1/levels within the
// budget, and returns the budget left over. Floors must be multiples already.
//
// Every share is rounded down, and then those nearest to their next level get
// it while it fits. So no share moves by a whole level, and a small change in
// the shares changes few levels.
func Round(flows []Flow, kept []float64, budget float64, levels int) (left float64) {
	var cut []int
	var remainders []float64
	for i, share := range kept {
		kept[i] = RoundDown(share, levels)
		budget -= flows[i].Load * kept[i]
		if share-kept[i] > slack {
			cut, remainders = append(cut, i), append(remainders, share-kept[i])
		}
	}
	step := 1 / float64(levels)
	for _, next := range priority.Rank(remainders) {
		if i := cut[next]; flows[i].Load*step <= budget {
			kept[i] = RoundDown(kept[i]+step, levels)
			budget -= flows[i].Load * step
		}
	}
	return budget
}

// Fill spends what [Round] left over on further levels, in place, for the
// flows that gain the most utility from their load.
func Fill(flows []Flow, kept []float64, left float64, levels int) {
	var fitting []int
	var bids []float64
	for i, share := range kept {
		if load := flows[i].Load; share < 1 && load > 0 && load <= left*float64(levels) {
			fitting, bids = append(fitting, i), append(bids, flows[i].bid(share))
		}
	}
	for _, next := range priority.Rank(bids) {
		i := fitting[next]
		if share := RoundDown(min(1, kept[i]+left/flows[i].Load), levels); share > kept[i] {
			left -= flows[i].Load * (share - kept[i])
			kept[i] = share
		}
	}
}
