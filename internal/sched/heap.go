package sched

// entry is a queue's or a node's place in its parent's heap and among the timers.
type entry struct {
	parent *Node
	// index and timer count from 1, and are 0 outside the heaps.
	index, timer int32
	// One of queue and node is set.
	queue *Queue
	node  *Node
}

// key orders the children of a node, smallest first.
type key struct{ rank, tie uint64 }

func (k key) before(other key) bool {
	return k.rank < other.rank || k.rank == other.rank && k.tie < other.tie
}

// The heaps hold their keys inline and have four children to a level. With
// 100,000 queues the cost is cache misses, and container/heap has several times as many.
const arity = 4

type slot struct {
	key
	entry *entry
}

type readyHeap []slot

func (h *readyHeap) set(e *entry, k key) {
	if e.index == 0 {
		*h = append(*h, slot{})
		e.index = int32(len(*h))
	}
	h.place(int(e.index-1), slot{k, e})
}

func (h *readyHeap) remove(e *entry) {
	i, last := int(e.index-1), len(*h)-1
	moved := (*h)[last]
	(*h)[last], e.index = slot{}, 0
	if *h = (*h)[:last]; i < last {
		h.place(i, moved)
	}
}

// place puts s where it belongs, starting from the vacant position i.
func (h readyHeap) place(i int, s slot) {
	move := func(from int) {
		h[i] = h[from]
		h[i].entry.index, i = int32(i+1), from
	}
	for i > 0 && s.before(h[(i-1)/arity].key) {
		move((i - 1) / arity)
	}
	for first := arity*i + 1; first < len(h); first = arity*i + 1 {
		least := first
		for child := first + 1; child < min(first+arity, len(h)); child++ {
			if h[child].before(h[least].key) {
				least = child
			}
		}
		if !h[least].before(s.key) {
			break
		}
		move(least)
	}
	h[i], s.entry.index = s, int32(i+1)
}
