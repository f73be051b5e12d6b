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
	// bandWhole is the topics that are worth sending whole, by weight. A link's
	// top weight is among them while its traffic fits. Topics that have been
	// silent for too long come right after that weight, within their share.
	// Queues that are not adaptive are here too, by class.
	bandWhole
	// bandMarginal is the topics that compete for the rest, by marginal utility.
	bandMarginal
	// bandSpare is control packets beyond their share.
	bandSpare
)

const (
	// Among equals the oldest event goes first. But a queue goes behind its equals if
	// it holds more than backlogTime of the link, or has waited that long since its last
	// event as one of more than fewTopics. A flood, or a thousand new topics, then delay no live topic.
	backlogTime = 250 * time.Millisecond
	fewTopics   = 32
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

// classify works out the key of a queue that is not empty, and notes its band.
func (q *Queue) classify() key {
	t := q.treatment
	switch q.band, q.top, q.sharing = bandWhole, false, false; {
	case q.receiver == nil:
		q.band = bandControl
		return key{q.band.rank(0, false), q.order}
	case !t.Adaptive:
		return key{q.band.rank(float64(math.MaxInt16-t.Class), false), q.order}
	case q.demand.owed > 0 && t.Floor > 0:
		q.band = bandFloor
		return key{q.band.rank(t.Weight, false), q.order}
	}
	marginal, whole := q.marginal(), false
	if q.top, whole = q.standing(marginal); !q.top && t.Deadline > 0 && q.delivery == Sample && !q.held {
		q.raisePrice(riskMargin * marginal)
	}
	switch {
	case q.overdue && !q.top:
		return q.overdueKey()
	case whole:
		return key{q.band.rank(t.Weight, q.isBehind()), q.order}
	case q.hasTopShare():
		q.sharing = true
		return key{q.band.rank(t.Weight, true), band(0).rank(marginal, false)}
	}
	q.band = bandMarginal
	return key{q.band.rank(marginal, false), q.order}
}

// overdueKey is behind all of the top weight if that fits, and otherwise only behind its live topics.
func (q *Queue) overdueKey() key {
	weight, tie := q.treatment.Weight, uint64(0)
	for n := &q.receiver.Node; n != nil; n = n.parent {
		if l := n.link; l != nil && l.top.weight >= weight {
			if weight, tie = l.top.weight, 0; l.top.fits(q.s.Now) {
				tie = math.MaxUint64
			}
		}
	}
	return key{bandWhole.rank(weight, true), tie}
}

func (q *Queue) isBehind() bool {
	// It stays so until it is empty, or the ends of two equal backlogs would leave out of order.
	q.backlogged = q.backlogged || q.Len() > 1 && q.receiver.Transmission(int(q.bytes)+q.Len()*int(q.treatment.Overhead)) > backlogTime
	return q.backlogged || q.held || len(q.receiver.waiting) > fewTopics && q.s.Now-q.items.Back().At > backlogTime
}

// rerank puts the queue in its place in the tree, and sets its timer.
func (q *Queue) rerank() {
	ready := q.Len() > 0 && q.parent != nil && (q.readyAt <= q.s.Now || q.returned > 0) && !q.obstructs(q.At(0))
	changed := false
	if ready {
		changed = q.parent.enter(&q.entry, q.classify())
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
	case q.index == 0 && q.parent != nil: // it obstructs the top weight, which may go quiet
		at = min(at, now+time.Second)
	case q.delivery == Latest && q.band == bandMarginal:
		at = min(at, max(now+max(minRerank, (now-q.since)/4), q.nearCutoff()))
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
	stands := !q.expire() && !q.losesLateTicket() && !q.obstructs(q.At(0))
	if stands && q.treatment.Adaptive && q.band != bandMarginal {
		stands = !q.parent.ready[0].before(q.classify())
	}
	if !stands {
		q.rerank()
	} else if q.band == bandMarginal {
		q.noteCutoff()
	}
	return stands
}
