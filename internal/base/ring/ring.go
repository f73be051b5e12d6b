// Package ring is a double-ended queue in a circular buffer.
package ring

// smallest is the storage, in items, that Shrink leaves alone.
const smallest = 16

// Ring is a queue that grows on demand. Its zero value is empty.
type Ring[T any] struct {
	items        []T // the length is zero or a power of two
	start, count int32
}

// Len returns the number of items.
func (r *Ring[T]) Len() int { return int(r.count) }

// At returns the item i places from the front. The pointer holds until the ring changes.
func (r *Ring[T]) At(i int) *T { return &r.items[(int(r.start)+i)&(len(r.items)-1)] }

// Back returns the last item.
func (r *Ring[T]) Back() *T { return r.At(r.Len() - 1) }

// Push adds an item at the back.
func (r *Ring[T]) Push(item T) {
	r.grow()
	r.count++
	*r.Back() = item
}

// PushFront adds an item at the front.
func (r *Ring[T]) PushFront(item T) {
	r.grow()
	r.start, r.count = (r.start-1)&int32(len(r.items)-1), r.count+1
	*r.At(0) = item
}

// Pop takes out the first item.
func (r *Ring[T]) Pop() T {
	item := take(r.At(0))
	r.start, r.count = (r.start+1)&int32(len(r.items)-1), r.count-1
	return item
}

// PopBack takes out the last item.
func (r *Ring[T]) PopBack() T {
	item := take(r.Back())
	r.count--
	return item
}

// take leaves a zero behind, so that the ring keeps nothing alive.
func take[T any](slot *T) (item T) {
	item, *slot = *slot, item
	return item
}

// Shrink gives memory back after a burst. It is apart from Pop so that a ring
// which fills and empties in turn does not allocate each time.
func (r *Ring[T]) Shrink() {
	size := len(r.items)
	for size > smallest && r.Len() < size/8 {
		size /= 2
	}
	if size < len(r.items) {
		r.resize(size)
	}
}

func (r *Ring[T]) grow() {
	if r.Len() == len(r.items) {
		r.resize(max(1, 2*r.Len()))
	}
}

func (r *Ring[T]) resize(size int) {
	items := make([]T, size)
	n := copy(items[:r.count], r.items[r.start:])
	copy(items[n:r.count], r.items)
	r.items, r.start = items, 0
}
