package sim

import "math/rand/v2"

// agenda is a binary heap of events, the soonest first. container/heap would allocate for each.
type agenda []event

func (a *agenda) push(e event) {
	*a = append(*a, e)
	heap, i := *a, len(*a)-1
	for ; i > 0 && heap[(i-1)/2].at > e.at; i = (i - 1) / 2 {
		heap[i] = heap[(i-1)/2]
	}
	heap[i] = e
}

func (a *agenda) pop() event {
	heap, n := *a, len(*a)-1
	soonest, last, i := heap[0], heap[n], 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && heap[child+1].at < heap[child].at {
			child++
		}
		if heap[child].at >= last.at {
			break
		}
		heap[i] = heap[child]
	}
	heap[i], *a = last, heap[:n]
	return soonest
}

// chooser draws an index in proportion to its weight in constant time, by Walker's alias method.
type chooser struct {
	total   float64
	columns []column
}

// column yields its own index with probability own, and otherwise its alias.
type column struct {
	own   float64
	alias int32
}

func newChooser(weights []float64) chooser {
	c := chooser{columns: make([]column, len(weights))}
	for _, weight := range weights {
		c.total += weight
	}
	var short, tall []int32
	for i, weight := range weights {
		c.columns[i] = column{weight * float64(len(weights)) / c.total, int32(i)}
		if c.columns[i].own < 1 {
			short = append(short, int32(i))
		} else {
			tall = append(tall, int32(i))
		}
	}
	for ; len(short) > 0 && len(tall) > 0; short = short[1:] {
		taker, giver := &c.columns[short[0]], &c.columns[tall[0]]
		taker.alias = tall[0]
		if giver.own -= 1 - taker.own; giver.own < 1 {
			short, tall = append(short, tall[0]), tall[1:]
		}
	}
	return c
}

func (c chooser) choose(random *rand.Rand) int32 {
	position := random.Float64() * float64(len(c.columns))
	i := min(int(position), len(c.columns)-1)
	if position-float64(i) < c.columns[i].own {
		return int32(i)
	}
	return c.columns[i].alias
}
