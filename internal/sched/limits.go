package sched

import "time"

const (
	// MaxBytes bounds all waiting events. Past it a receiver may hold only
	// MinHeld, so that those who keep up lose nothing to those who do not.
	MaxBytes = 256 << 20
	// MinHeld is in events.
	MinHeld = 16
	// eventBytes and itemBytes are what waiting costs beyond the payload.
	eventBytes = 128
	itemBytes  = 16
	// victimSamples is how many queues are compared when one must give an event up.
	victimSamples = 8
)

// Limits bound what waits for one receiver.
type Limits struct {
	// Events does not apply to the only event of a topic, so that a retained set
	// of any size fits, nor to events that a link's buffer bounds.
	Events int
	Bytes  int
}

// Receiver is the node of one client or connection.
type Receiver struct {
	Node
	Limits Limits
	// Patience is how long samples may wait before a flood is thinned, for a receiver that is slower than its link.
	Patience time.Duration
	// waiting lists the queues that are not empty, and longest is a guess at the longest.
	waiting       []*Queue
	longest       *Queue
	events, bytes int
	sample        int
	away          bool
}

// accounts are a queue's places in the lists that find a victim. They count from 1.
type accounts struct {
	waitingIndex, bufferIndex int32
	// buffer is the one that the queue's events count against, in the list of bufferClass.
	buffer      *buffer
	bufferClass int16
}

// Init readies a receiver below a link.
func (r *Receiver) Init(parent *Node, limits Limits) {
	r.init(parent.s)
	r.parent, r.Limits = parent, limits
}

// SetAway says that the receiver is blocked for long, so that its queues need not keep their ranks fresh.
func (r *Receiver) SetAway(away bool) { r.away = away }

// Waiting returns the queues that are not empty. The list changes with them.
func (r *Receiver) Waiting() []*Queue { return r.waiting }

// Events returns the number of waiting events.
func (r *Receiver) Events() int { return r.events }

// Bytes returns what the waiting events count against Limits.Bytes.
func (r *Receiver) Bytes() int { return r.bytes }

// count books an item that has just been added (1) or removed (-1).
func (q *Queue) count(item *Item, change int) {
	size := len(item.Payload)
	q.bytes += int32(change * size)
	r := q.receiver
	if r == nil {
		return
	}
	r.events, r.bytes = r.events+change, r.bytes+change*(size+eventBytes)
	q.s.bytes += change * itemBytes
	if item.waiting += int32(change); item.waiting == 0 || item.waiting == 1 && change > 0 {
		q.s.bytes += change * (size + eventBytes)
	}
	switch {
	case q.Len() == 0:
		r.waiting = unlist(r.waiting, q, func(q *Queue) *int32 { return &q.waitingIndex })
	case q.waitingIndex == 0:
		r.waiting = append(r.waiting, q)
		q.waitingIndex = int32(len(r.waiting))
	case change > 0 && (r.longest == nil || q.Len() > r.longest.Len()):
		r.longest = q
	}
	if q.buffer != nil {
		q.buffer.count(q, change, change*size)
	}
}

// unlist removes a queue by moving the last into its place.
func unlist(list []*Queue, q *Queue, index func(*Queue) *int32) []*Queue {
	last := len(list) - 1
	list[*index(q)-1], *index(list[last]) = list[last], *index(q)
	list[last], *index(q) = nil, 0
	return list[:last]
}

// keepLimits gives up old events to make up for the one just added. It frees no
// more than that, so that nobody pays at once for what all hold.
func (q *Queue) keepLimits(added *Item) {
	r := q.receiver
	if r == nil {
		return
	}
	if q.buffer == nil && r.events > r.Limits.Events && r.events-len(r.waiting) > r.Limits.Events/2 {
		r.evict(q, 2)
	}
	before := r.bytes - len(added.Payload) - eventBytes
	for r.bytes > before && (r.bytes > r.Limits.Bytes && r.events > 1 || q.s.bytes > MaxBytes && r.events > MinHeld) {
		if !r.evict(q, 1) {
			return
		}
	}
}

// evict gives up the oldest event of the least valuable queue that it can find among those with so many.
func (r *Receiver) evict(offering *Queue, least int) bool {
	var victim *Queue
	consider := func(q *Queue) {
		if q != nil && q.sheddable() >= least && (victim == nil || losesFirst(q, victim)) {
			victim = q
		}
	}
	consider(offering)
	consider(r.longest)
	for range min(victimSamples, len(r.waiting)) {
		r.sample = (r.sample + 1) % len(r.waiting)
		consider(r.waiting[r.sample])
	}
	if victim == nil {
		return false
	}
	victim.dropOldest(ReceiverFull)
	victim.rerank()
	return true
}

// losesFirst compares by worth, then puts QoS 0 first, and then the longer queue.
func losesFirst(a, b *Queue) bool {
	switch worth := a.treatment.CompareWorth(b.treatment); {
	case worth != 0:
		return worth < 0
	case a.reliable != b.reliable:
		return b.reliable
	}
	return a.Len() > b.Len()
}
