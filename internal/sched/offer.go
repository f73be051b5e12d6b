package sched

import "time"

const (
	// A thinned queue keeps its events of the last freshFor, or as many as freshPackets take to send.
	freshFor     = 100 * time.Millisecond
	freshPackets = 4
	// lastValueAfter is how long a value that lost its ticket waits to see whether it was the last.
	lastValueAfter = 2 * time.Second
)

// Offer adds a stamped event. If its way is clear it is sent before Offer returns.
func (q *Queue) Offer(item Item) {
	t := q.treatment
	if q.receiver != nil && !q.ticketsLate() && !q.takeTicket(&item) {
		q.owner.Lost(q, item, Shed)
		return
	}
	if q.Len() == 0 {
		q.order, q.since, q.expiring, q.backlogged = item.Serial, item.At, false, false
	}
	q.expiring = q.expiring || item.Expires != 0
	if t.Adaptive {
		q.noteOffered(&item)
	}
	if q.Len() == 0 && q.parent != nil && q.readyAt <= q.s.Now && item.At == q.s.Now && !q.ticketsLate() && q.parent.clear() && !q.obstructs(&item) {
		q.push(item)
		if q.s.send(q, false); q.Len() > 0 {
			q.rerank()
		}
		return
	}
	switch {
	case q.keepsOne() && q.sheddable() > 0:
		q.dropOldest(Replaced)
	case q.delivery == Sample:
		q.expire()
		q.thin(&item)
	}
	if !q.makeRoomInBuffer(&item) {
		q.owner.Lost(q, item, BufferFull)
		q.rerank()
		return
	}
	q.push(item)
	q.keepLimits(&item)
	q.rerank()
}

func (q *Queue) push(item Item) {
	q.items.Push(item)
	q.count(&item, 1)
}

// keepsOne reports whether a newer event replaces a waiting one.
func (q *Queue) keepsOne() bool {
	return q.delivery == Latest || q.delivery == Sample && q.treatment.Interval > 0
}

// takeTicket reports whether an event survives its ticket. A retained event is
// state that will not come again, so it gets none.
func (q *Queue) takeTicket(item *Item) bool {
	t := q.treatment
	if t.Adaptive || item.QoS > 0 || item.Retained || q.delivery == All {
		return true
	}
	if item.Ticket == 0 {
		q.Ticket = NextTicket(q.Ticket)
		item.Ticket = q.Ticket
	}
	if q.delivery == Sample {
		return t.survives(item)
	}
	// The last value must arrive, so one that loses its ticket only waits to be replaced.
	if item.Ticket <= t.Keep {
		q.readyAt = min(q.readyAt, q.demand.sentAt+t.Interval)
	} else if q.Len() == 0 {
		q.readyAt = max(q.readyAt, q.s.Now+lastValueAfter)
	}
	item.Ticket = 0
	return true
}

// ticketsLate reports whether events get their tickets at their turn. The plan's share is of what the interval lets through.
func (q *Queue) ticketsLate() bool {
	return !q.treatment.Adaptive && q.treatment.Interval > 0 && q.delivery == Sample
}

// losesLateTicket gives up the first event if it does. The caller reranks the queue.
func (q *Queue) losesLateTicket() bool {
	if !q.ticketsLate() || q.takeTicket(q.At(0)) {
		return false
	}
	q.dropOldest(Shed)
	q.readyAt = q.s.Now + q.treatment.Interval
	return true
}

// thin gives up the old events of a topic that keeps bringing more than it is
// sent, so that its share is fresh and evenly spread.
func (q *Queue) thin(next *Item) {
	if !q.demand.flooding || q.held || q.top || q.sheddable() == 0 {
		return
	}
	oldest := q.s.Now - max(freshFor, q.receiver.Patience, freshPackets*q.receiver.Transmission(q.sizeOf(next)))
	for q.sheddable() > 0 && q.At(int(q.returned)).At < oldest {
		q.dropOldest(Shed)
	}
}

// sendBy returns the last moment at which an item may leave.
func (q *Queue) sendBy(item *Item) time.Duration {
	by := Never
	if q.expiring && item.Expires != 0 {
		by = item.Expires
	}
	if deadline := q.treatment.Deadline; deadline > 0 && q.delivery == Sample && !item.Retained {
		// On a path that is slower than the deadline, fresh events still go: late is better than never.
		by = min(by, item.At+max(deadline-q.receiver.transit(q.sizeOf(item)), deadline/10))
	}
	return by
}

// expire gives up the first events while they are too late. The caller reranks the queue.
func (q *Queue) expire() (some bool) {
	for q.sheddable() > 0 && q.sendBy(q.At(int(q.returned))) < q.s.Now {
		q.dropOldest(Expired)
		some = true
	}
	return some
}
