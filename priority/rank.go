package priority

import (
	"cmp"
	"math"
	"slices"
)

type ranked struct {
	key   uint64
	index int
}

// Rank returns the indexes of values from the greatest value to the least.
// Equal values keep their order.
func Rank(values []float64) []int {
	items := make([]ranked, len(values))
	for i, value := range values {
		key := math.Float64bits(value + 0) // adding 0 turns −0 into 0
		if value >= 0 {
			key ^= math.MaxInt64
		}
		items[i] = ranked{key, i}
	}
	const radixPays = 256
	if len(items) < radixPays {
		slices.SortStableFunc(items, func(a, b ranked) int { return cmp.Compare(a.key, b.key) })
	} else {
		items = radixSort(items)
	}
	order := make([]int, len(items))
	for rank, item := range items {
		order[rank] = item.index
	}
	return order
}

// radixSort is several times faster than a comparison sort on the thousands of flows of a link.
func radixSort(items []ranked) []ranked {
	const width, mask = 11, 1<<11 - 1
	spare := make([]ranked, len(items))
	for shift := 0; shift < 64; shift += width {
		var next [mask + 1]int
		for _, item := range items {
			next[item.key>>shift&mask]++
		}
		position := 0
		for digit, count := range &next {
			next[digit], position = position, position+count
		}
		for _, item := range items {
			digit := item.key >> shift & mask
			spare[next[digit]] = item
			next[digit]++
		}
		items, spare = spare, items
	}
	return items
}
