package sched

import (
	"container/heap"
	"time"
)

type timer struct {
	at    time.Duration
	entry *entry
}

// timers is a heap of the queues and nodes that want to be woken. Waking early
// is harmless, so a time that moves later costs nothing.
type timers []timer

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].at < t[j].at }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].entry.timer, t[j].entry.timer = int32(i+1), int32(j+1)
}

// Push has nothing to do: wakeBy appends and calls Fix, which does not allocate.
func (t *timers) Push(any) {}

func (t *timers) Pop() any {
	last := len(*t) - 1
	e := (*t)[last].entry
	(*t)[last], e.timer = timer{}, 0
	*t = (*t)[:last]
	return e
}

// wakeBy has an entry woken at the given time or sooner.
func (t *timers) wakeBy(e *entry, at time.Duration) {
	switch {
	case at == Never:
		return
	case e.timer == 0:
		*t = append(*t, timer{at, e})
		e.timer = int32(len(*t))
	case at < (*t)[e.timer-1].at:
		(*t)[e.timer-1].at = at
	default:
		return
	}
	heap.Fix(t, int(e.timer-1))
}

func (t *timers) pop() *entry { return heap.Pop(t).(*entry) }

func (t *timers) cancel(e *entry) {
	if e.timer != 0 {
		heap.Remove(t, int(e.timer-1))
	}
}
