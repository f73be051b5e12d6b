package gateway

// ring is a first-in-first-out queue that grows on demand. Its zero value is empty.
type ring[T any] struct {
	items        []T // the length is zero or a power of two
	start, count int
}

func (r *ring[T]) len() int { return r.count }

// at returns the item i places from the front.
func (r *ring[T]) at(i int) *T { return &r.items[(r.start+i)&(len(r.items)-1)] }

func (r *ring[T]) push(item T) {
	r.grow()
	r.count++
	*r.at(r.count - 1) = item
}

func (r *ring[T]) pushFront(item T) {
	r.grow()
	r.start, r.count = (r.start-1)&(len(r.items)-1), r.count+1
	*r.at(0) = item
}

func (r *ring[T]) pop() T {
	var zero T
	item := *r.at(0)
	*r.at(0) = zero
	r.start, r.count = (r.start+1)&(len(r.items)-1), r.count-1
	return item
}

// remove takes out the item i places from the front. It is quick near the back.
func (r *ring[T]) remove(i int) T {
	var zero T
	item := *r.at(i)
	for r.count--; i < r.count; i++ {
		*r.at(i) = *r.at(i + 1)
	}
	*r.at(r.count) = zero
	return item
}

// extract takes out the items that match, and appends them in order to taken.
func (r *ring[T]) extract(taken []T, match func(*T) bool) []T {
	for range r.count {
		if match(r.at(0)) {
			taken = append(taken, r.pop())
		} else {
			r.push(r.pop())
		}
	}
	return taken
}

// shrink frees the storage of a ring that a past burst left large and empty.
func (r *ring[T]) shrink() {
	if r.count == 0 && len(r.items) > 16 {
		*r = ring[T]{}
	}
}

func (r *ring[T]) grow() {
	if r.count < len(r.items) {
		return
	}
	items := make([]T, max(2, 2*r.count))
	n := copy(items, r.items[r.start:])
	copy(items[n:], r.items[:r.start])
	r.items, r.start = items, 0
}
