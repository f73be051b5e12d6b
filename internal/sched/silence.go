package sched

import (
	"sort"
	"time"
)

const (
	// A topic that keeps publishing is sent an event within maxSilence, which leaves the rest of 10 s for delays.
	maxSilence = 8500 * time.Millisecond
	// It is listed as silent after listAfter, once an event has waited for listAfterWait or has been lost.
	listAfter     = time.Second
	listAfterWait = 500 * time.Millisecond
)

// silentList holds a link's silent queues, by when each must be sent.
type silentList struct {
	due   timers
	bytes int
}

// silence is a queue's place in a list.
type silence struct {
	entry
	list      *silentList
	bytes     int
	lastValue bool
}

func (l *silentList) clear() {
	for len(l.due) > 0 {
		l.due[0].entry.queue.unlistSilent()
	}
}

// listIfSilent lines the queue up for the share of silent topics, or returns when to ask again.
func (q *Queue) listIfSilent() time.Duration {
	d, now := &q.demand, q.s.Now
	lastValue := q.Len() == 1 && !d.lostSinceSent
	if q.overdue || q.silence != nil && (lastValue || !q.silence.lastValue) {
		return Never
	}
	q.unlistSilent()
	from := d.silentSince + listAfter
	if !d.lostSinceSent {
		from = max(from, q.since+listAfterWait)
	}
	if from > now {
		return from
	}
	if at := q.receiver.narrowest(); at != nil {
		due := d.silentSince + maxSilence
		if deadline := q.treatment.Deadline; deadline > 0 && deadline < d.gap && q.delivery == Sample {
			due -= d.gap // its turn may come between two events
		}
		q.silence = &silence{entry: entry{queue: q}, list: &at.link.silent, bytes: q.size(), lastValue: lastValue}
		if lastValue {
			q.silence.list = &at.link.lastValues
		}
		if d.sent == 0 && q.Len() > 0 { // a protocol may first have to introduce the topic
			q.silence.bytes += int(q.treatment.Overhead) + len(q.At(0).Topic)
		}
		q.silence.list.bytes += q.silence.bytes
		q.silence.list.due.wakeBy(&q.silence.entry, due)
		at.s.timers.wakeBy(&at.entry, at.nextPromotion(q.silence.list, false))
	}
	return Never
}

func (q *Queue) unlistSilent() {
	if s := q.silence; s != nil {
		s.list.due.cancel(&s.entry)
		s.list.bytes, q.silence = s.list.bytes-s.bytes, nil
	}
}

// nextPromotion returns when the share is free, but no sooner than is needed to
// serve the whole list in time. Unless exact, it supposes that all are due with the first.
func (n *Node) nextPromotion(list *silentList, exact bool) time.Duration {
	const longestSorted = 256
	l, free := n.link, n.paidUntil(overdueShare)
	if len(list.due) == 0 {
		return Never
	}
	start := list.due[0].at - l.shareTime(overdueShare, list.bytes)
	if exact && max(free, start) <= n.s.Now && len(list.due) <= longestSorted {
		sort.Sort(list.due) // a sorted list is a heap too
		start = Never
		bytes := 0
		for _, t := range list.due {
			start = min(start, t.at-l.shareTime(overdueShare, bytes))
			bytes += t.entry.queue.silence.bytes
		}
	}
	return max(free, start)
}

// promoteOverdue lets silent queues go ahead. An empty one does so with its next event.
func (n *Node) promoteOverdue() {
	for _, list := range [...]*silentList{&n.link.silent, &n.link.lastValues} {
		n.promoteFrom(list)
	}
}

func (n *Node) promoteFrom(list *silentList) {
	next := n.nextPromotion(list, true)
	for ; next <= n.s.Now; next = n.nextPromotion(list, true) {
		q := list.due[0].entry.queue
		q.unlistSilent()
		// A topic that is being shed gets one turn, which its newest event should have.
		for q.band == bandMarginal && q.delivery == Sample && !q.held && q.sheddable() > 1 {
			q.dropOldest(Shed)
		}
		n.spend(overdueShare, q.size())
		q.overdue = true
		q.rerank()
	}
	n.s.timers.wakeBy(&n.entry, next)
}
