package priority

import (
	"slices"
	"sync"
)

// Cluster chooses the classes with the least within-class variance: the exact
// one-dimensional k-means optimum. Equal values share a class, and no class
// above the last one in use is empty.
func Cluster(values []float64, classes int) []int {
	order := Rank(values)
	rising, weights := make([]float64, len(values)), make([]float64, len(values))
	for rank, flow := range order {
		rising[len(order)-1-rank], weights[rank] = values[flow], 1
	}
	groups := new(KMeans).Group(rising, weights, classes)
	assigned := make([]int, len(values))
	for rank, flow := range order {
		assigned[flow] = groups[len(order)-1] - groups[len(order)-1-rank]
	}
	return assigned
}

// KMeans solves weighted one-dimensional k-means exactly, by dynamic
// programming in O(k · n log n) time. It reuses its memory from call to call.
type KMeans struct {
	// Prefix sums over the distinct values. They run from the least value up,
	// so that a huge value cannot round the small ones away.
	weight, moment []float64
	// The greatest Σ moment²/weight of each prefix, with one group fewer and with the present number.
	before, best []float64
	// starts holds, for each number of groups and each prefix, where the last group starts.
	starts []int32
	groups []int
}

// Group divides values, which must be in rising order and have weights above
// 0, into at most k groups. It returns each value's group, counted from the
// least value. The result is valid until the next call.
func (m *KMeans) Group(values, weights []float64, k int) []int {
	m.weight, m.moment = resize(m.weight, len(values)+1)[:1], resize(m.moment, len(values)+1)[:1]
	m.groups = resize(m.groups, len(values))
	n := 0
	for i, value := range values {
		if i == 0 || value != values[i-1] {
			m.weight, m.moment = append(m.weight, m.weight[n]), append(m.moment, m.moment[n])
			n++
		}
		m.weight[n] += weights[i]
		m.moment[n] += weights[i] * (value - values[0])
		m.groups[i] = n - 1
	}
	if n <= k {
		return m.groups
	}

	m.before, m.best = resize(m.before, n+1), resize(m.best, n+1)
	m.starts = resize(m.starts, k*(n+1))
	row := func(group int) []int32 { return m.starts[group*(n+1):][:n+1] }
	for end := 1; end <= n; end++ {
		m.best[end], row(0)[end] = m.moment[end]*m.moment[end]/m.weight[end], 0
	}
	for group := 1; group < k; group++ {
		m.before, m.best = m.best, m.before
		first, last := group+1, n-(k-1-group) // every later group needs a value
		if group == k-1 {
			first = n
		}
		row(group - 1)[last] = row(group - 1)[last-1]
		m.fill(row(group-1), row(group), first, last, group, last-1)
	}

	group, end := k-1, n
	for i, distinct := range slices.Backward(m.groups) {
		if start := int(row(group)[end]); distinct < start {
			group, end = group-1, start
		}
		m.groups[i] = group
	}
	return m.groups
}

// fill solves the prefixes from first to last, whose last groups start between
// low and high. That start never falls as the prefix grows or gains a group.
func (m *KMeans) fill(fewer, starts []int32, first, last, low, high int) {
	for first <= last {
		end := (first + last) / 2
		to := min(high, end-1)
		from := min(max(low, int(fewer[end])), to)
		weight, moment := m.weight[end], m.moment[end]
		best, start := -1.0, from
		for i := from; i <= to; i++ {
			gain := m.before[i]
			if sum, mass := moment-m.moment[i], weight-m.weight[i]; mass > 0 {
				gain += sum * sum / mass
			}
			if gain > best {
				best, start = gain, i
			}
		}
		m.best[end], starts[end] = best, int32(start)
		if last-first > worthACore {
			m.fillBoth(fewer, starts, first, end, last, low, start, high)
			return
		}
		if first < end {
			m.fill(fewer, starts, first, end-1, low, start)
		}
		first, low = end+1, start
	}
}

// worthACore is the number of prefixes from which the two halves are solved side by side.
const worthACore = 1 << 14

func (m *KMeans) fillBoth(fewer, starts []int32, first, solved, last, low, start, high int) {
	var shorter sync.WaitGroup
	shorter.Go(func() { m.fill(fewer, starts, first, solved-1, low, start) })
	m.fill(fewer, starts, solved+1, last, start, high)
	shorter.Wait()
}

func resize[T any](slice []T, n int) []T {
	if n > cap(slice) {
		return make([]T, n)
	}
	return slice[:n]
}
