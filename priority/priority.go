// Package priority puts flows into priority classes by their value. Class 0 is
// the highest. Values must be finite, and there must be at least one class.
//
// The policies are those of section 4.2 of Bouloukakis et al., "PrioDeX",
// ACM Transactions on Internet of Things 2(3), 2021.
package priority

import (
	"math"
	"math/rand/v2"
)

// Greedy sorts the flows by falling value and cuts them into classes of
// near-equal length, the longer ones first. Equal values keep their order.
func Greedy(values []float64, classes int) []int {
	assigned := make([]int, len(values))
	for rank, flow := range Rank(values) {
		assigned[flow] = Run(rank, len(values), classes)
	}
	return assigned
}

// Run says which run holds the item at rank, when n items are cut into at
// most the given number of runs of near-equal length, the longer ones first.
func Run(rank, n, runs int) int {
	short, longer := n/runs, n%runs
	if inLonger := longer * (short + 1); rank >= inLonger {
		return longer + (rank-inLonger)/short
	}
	return rank / (short + 1)
}

// Random draws a class for each of n flows.
func Random(n, classes int, source *rand.Rand) []int {
	assigned := make([]int, n)
	for i := range assigned {
		assigned[i] = source.IntN(classes)
	}
	return assigned
}

// Variances returns the variance of the values within their classes and
// between the classes (Eqs. 29 to 31). The two add up to the values' variance.
func Variances(values []float64, assigned []int) (within, between float64) {
	var sums, counts []float64
	var mean float64
	n := float64(len(values))
	for i, class := range assigned {
		for class >= len(sums) {
			sums, counts = append(sums, 0), append(counts, 0)
		}
		sums[class] += values[i]
		counts[class]++
		mean += values[i] / n
	}
	for i, class := range assigned {
		center := sums[class] / counts[class]
		within += (values[i] - center) * (values[i] - center) / n
		between += (center - mean) * (center - mean) / n
	}
	return within, between
}

// Cut divides n ordered items into at most the given number of runs, so that
// the summed cost of the runs is least. A run holds the items from first to
// before end. It returns each item's run and the cost, in O(runs · n²) time.
func Cut(n, runs int, cost func(first, end int) float64) (assigned []int, total float64) {
	runs = min(runs, n)
	// least[k][end] is the cost of the items before end in at most k runs; start is where the last begins.
	least, start := make([]float64, (runs+1)*(n+1)), make([]int, (runs+1)*(n+1))
	at := func(k, end int) int { return k*(n+1) + end }
	for end := 1; end <= n; end++ {
		for k := range runs + 1 {
			least[at(k, end)] = math.Inf(1)
		}
		for first := range end {
			run := cost(first, end)
			for k := 1; k <= runs; k++ {
				if sum := least[at(k-1, first)] + run; sum < least[at(k, end)] {
					least[at(k, end)], start[at(k, end)] = sum, first
				}
			}
		}
	}
	assigned = make([]int, n)
	for k, end := runs, n; end > 0; k-- {
		if end = start[at(k, end)]; end > 0 {
			assigned[end] = 1
		}
	}
	for i := 1; i < n; i++ {
		assigned[i] += assigned[i-1]
	}
	return assigned, least[at(runs, n)]
}
