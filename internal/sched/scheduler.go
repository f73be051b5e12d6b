// Package sched decides what crosses a link next. It does no I/O, reads no
// clock, takes no lock and knows no protocol.
//
// Events wait in a [Queue], one for each topic of each receiver. Queues are the
// leaves of a tree of [Node]s:
//
//	root ─ link ─ link ─ receiver ─┬─ queue
//	                               └─ lane ─ queue
//
// A link lets packets through at its rate. A [Receiver], or a lane within it,
// blocks itself while it can take no more. Each node keeps its ready children
// in a heap, so that finding the best queue whose whole path is free costs
// O(log n). That queue's [Owner] is then asked to send. See rank.go for the order.
package sched

import (
	"math"
	"time"
)

// Never is the time of something that is not due at all.
const Never = time.Duration(math.MaxInt64)

// Scheduler is the root of the tree.
type Scheduler struct {
	// Now is the present, from any origin. The caller sets it before it calls anything else.
	Now time.Duration

	root   Node
	timers timers
	serial uint64
	// bytes sums the waiting events, each once however many queues hold it.
	bytes int
	// sending is set while an owner sends, so that what it offers meanwhile waits.
	sending bool
}

// New returns a scheduler with no links.
func New() *Scheduler {
	s := new(Scheduler)
	s.root.init(s)
	return s
}

// Root is the parent of the links that share no other.
func (s *Scheduler) Root() *Node { return &s.root }

// Stamp gives an event its time of arrival and its place in the order of arrivals.
func (s *Scheduler) Stamp(e *Event) *Event {
	s.serial++
	e.Serial, e.At = s.serial, s.Now
	return e
}

// Serial returns the serial of the latest event.
func (s *Scheduler) Serial() uint64 { return s.serial }

// Bytes returns the memory that waiting events take.
func (s *Scheduler) Bytes() int { return s.bytes }

// Dispatch has the owners send all that may leave now. It returns when it
// should next be called, if nothing changes before.
func (s *Scheduler) Dispatch() time.Duration {
	for {
		switch {
		case len(s.timers) > 0 && s.timers[0].at <= s.Now:
			if e := s.timers.pop(); e.queue != nil {
				e.queue.wake()
			} else {
				e.node.wake()
			}
		case len(s.root.ready) > 0:
			if q := s.root.best(); q.confirm() {
				s.send(q, true)
			}
		case len(s.timers) > 0:
			return s.timers[0].at
		default:
			return Never
		}
	}
}

// send gives a queue its turn, and charges its links. If it waited, a late timer is made good.
func (s *Scheduler) send(q *Queue, waited bool) {
	from, top, band, sharing := q.parent, q.top, q.band, q.sharing
	s.sending = true
	bytes := q.owner.Send(q)
	s.sending = false
	if bytes == 0 {
		return
	}
	switch {
	case from.control != nil && !from.control.spare:
		from.spend(controlShare, bytes)
	case q.overdue && !top: // it sent something other than the event that was paid for
		from.spend(overdueShare, bytes)
	case sharing && waited:
		from.spend(topShare, bytes)
	case band == bandFloor && waited:
		q.noteFloor(bytes)
	}
	from.charge(bytes, waited)
}
