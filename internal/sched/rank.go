package sched

import (
	"math"
	"time"
)

// A band is the first part of a queue's rank. A queue in an earlier band goes first.
type band uint8

const (
	// bandControl is a protocol's own packets, within their share.
	bandControl band = iota
	// bandFloor is the queues below their admitted floor, by weight.
	bandFloor
	// bandTop is a link's highest weight, while its traffic fits.
	bandTop
	// bandOverdue is the topics that have been silent for too long, within their share.
	bandOverdue
	// bandWhole is the topics that are worth sending whole, by weight. It also
	// holds the queues that are not adaptive, by class.
	bandWhole
	// bandMarginal is the topics that compete for the rest, by marginal utility.
	bandMarginal
	// bandSpare is control packets beyond their share.
	bandSpare
)

const (
	// Among equals the oldest event goes first. But a queue goes behind its equals
	// if it holds more than backlogTime of the link, or has waited that long
	// since its last event. A flood, or a thousand new topics, then delay no live topic.
	backlogTime = 250 * time.Millisecond
	// The rank of state rises with its age, in steps of a quarter or of minRerank.
	minRerank = 4 * time.Millisecond
)

// rank orders by band, then by falling value, and then puts those behind last.
func (b band) rank(value float64, behind bool) uint64 {
	rank := uint64(b)<<40 | uint64(^math.Float32bits(float32(value)))<<1
	if behind {
		rank |= 1
	}
	return rank
}

// classify works out the band of a queue that is not empty, and its value within it.
func (q *Queue) classify() (b band, value float64, behind bool) {
	t := q.treatment
	switch {
	case q.receiver == nil:
		return bandControl, 0, false
	case !t.Adaptive:
		return bandWhole, float64(math.MaxInt16 - t.Class), false
	case q.demand.owed > 0 && t.Floor > 0:
		return bandFloor, t.Weight, false
	}
	marginal := q.marginal()
	top, whole := q.standing(marginal)
	if !top && t.Deadline > 0 && q.delivery == Sample && !q.held {
		q.raisePrice(riskMargin * marginal)
	}
	switch {
	case top:
		return bandTop, t.Weight, q.isBehind()
	case q.overdue:
		return bandOverdue, 0, false
	case whole:
		return bandWhole, t.Weight, q.isBehind()
	}
	return bandMarginal, marginal, false
}

func (q *Queue) isBehind() bool {
	return q.s.Now-q.items.Back().At > backlogTime ||
		q.Len() > 1 && q.receiver.Transmission(int(q.bytes)+q.Len()*int(q.treatment.Overhead)) > backlogTime
}

// rerank puts the queue in its place in the tree, and sets its timer.
func (q *Queue) rerank() {
	ready := q.Len() > 0 && q.parent != nil && (q.readyAt <= q.s.Now || q.returned > 0)
	changed := false
	if ready {
		var value float64
		q.band, value, q.behind = q.classify()
		changed = q.parent.enter(&q.entry, key{q.band.rank(value, q.behind), q.order})
	} else if q.index != 0 {
		changed = q.parent.withdraw(&q.entry)
	}
	if changed {
		q.parent.update()
	}
	if q.Len() > 0 {
		q.s.timers.wakeBy(&q.entry, q.nextReview())
	}
}

// nextReview returns when time alone will change something for a queue that is not empty.
func (q *Queue) nextReview() time.Duration {
	at, now := Never, q.s.Now
	if q.sheddable() > 0 {
		// Events expire at each offer and turn too, so one timer for the whole backlog is enough.
		first, last := q.sendBy(q.At(int(q.returned))), q.sendBy(q.items.Back())
		if last == Never {
			last = first
		}
		at = min(max(first, last, now), Never-1) + 1
	}
	switch {
	case q.readyAt > now:
		return min(at, q.readyAt)
	case !q.treatment.Adaptive || q.receiver.away:
		return at
	case q.delivery == Latest && q.band == bandMarginal:
		at = min(at, now+max(minRerank, (now-q.since)/4))
	}
	return min(at, q.listIfSilent())
}

func (q *Queue) wake() {
	q.expire()
	q.rerank()
}

// confirm reports whether the turn of the best queue stands. Ranks are not kept
// up to date as time passes and prices rise, so it may turn out to be another's.
func (q *Queue) confirm() bool {
	if q.receiver == nil {
		return q.parent.keepToShare()
	}
	stands := !q.expire() && !q.losesLateTicket()
	if stands && q.treatment.Adaptive && q.band != bandMarginal {
		b, _, behind := q.classify()
		stands = b < q.band || b == q.band && (q.behind || !behind)
	}
	if !stands {
		q.rerank()
	}
	return stands
}
