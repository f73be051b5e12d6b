package check

// queue is a first-in-first-out ring that follows its content in size.
type queue[T any] struct {
	items       []T // the length is a power of two
	head, count int
}

const smallQueue = 8

func (q *queue[T]) at(i int) *T { return &q.items[(q.head+i)&(len(q.items)-1)] }

func (q *queue[T]) push(item T) {
	if q.count == len(q.items) {
		q.resize(max(smallQueue, 2*q.count))
	}
	*q.at(q.count) = item
	q.count++
}

func (q *queue[T]) pop() T {
	var zero T
	item := *q.at(0)
	*q.at(0) = zero
	q.head++
	q.count--
	return item
}

// shrink gives memory back after a burst. It is apart from pop so that a queue
// which fills and empties in turn does not allocate each time.
func (q *queue[T]) shrink() {
	size := len(q.items)
	for size > smallQueue && q.count < size/8 {
		size /= 2
	}
	if size < len(q.items) {
		q.resize(size)
	}
}

func (q *queue[T]) resize(size int) {
	items := make([]T, size)
	for i := range q.count {
		items[i] = *q.at(i)
	}
	q.items, q.head = items, 0
}
