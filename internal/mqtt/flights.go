package mqtt

import (
	"cmp"
	"math"
	"slices"
)

// flights holds flights by the low bits of their packet ids. Ids are given in
// turn, so this is in effect a ring, and far kinder to the cache than a map.
type flights struct {
	// slots has a length of zero or a power of two. A free one has the id 0.
	slots  []flight
	count  int
	lastID uint16
}

func (t *flights) slot(id uint16) *flight { return &t.slots[int(id)&(len(t.slots)-1)] }

// get returns nil if the id is free. The pointer holds until the next add.
func (t *flights) get(id uint16) *flight {
	if t.count == 0 || t.slot(id).item.Tag != id {
		return nil
	}
	return t.slot(id)
}

// nextID returns a free id, or 0 if there is none.
func (t *flights) nextID() uint16 {
	if t.count == math.MaxUint16 {
		return 0
	}
	if 2*t.count >= len(t.slots) && len(t.slots) <= math.MaxUint16 {
		t.grow()
	}
	for id := t.lastID + 1; ; id++ {
		if id != 0 && t.slot(id).item.Tag == 0 {
			return id
		}
	}
}

// add takes a flight whose id is free.
func (t *flights) add(f flight) {
	for len(t.slots) == 0 || t.slot(f.item.Tag).item.Tag != 0 {
		t.grow()
	}
	*t.slot(f.item.Tag), t.lastID = f, f.item.Tag
	t.count++
}

func (t *flights) remove(f *flight) {
	*f = flight{}
	t.count--
}

func (t *flights) grow() {
	old := t.slots
	t.slots = make([]flight, max(4, 2*len(old)))
	for _, f := range old {
		if f.item.Tag != 0 {
			*t.slot(f.item.Tag) = f
		}
	}
}

// inOrder lists the flights as they were first sent.
func (t *flights) inOrder() (list []*flight) {
	for i := range t.slots {
		if t.slots[i].item.Tag != 0 {
			list = append(list, &t.slots[i])
		}
	}
	slices.SortFunc(list, func(a, b *flight) int { return cmp.Compare(a.order, b.order) })
	return list
}
