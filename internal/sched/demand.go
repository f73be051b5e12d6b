package sched

import (
	"math"
	"time"
)

const (
	// memory is the time constant with which a topic's past fades. It spans
	// several rounds of a slow poll, so that those which lose one round win the next.
	memory = 30 * time.Second
	// fadeEvery spares most events an exponential.
	fadeEvery = 100 * time.Millisecond

	// A backlog is a burst for its first burstFor. It is a flood if in a later
	// floodWindow the topic brings floodExcess more events than it is sent.
	burstFor    = 100 * time.Millisecond
	floodWindow = 500 * time.Millisecond
	floodExcess = 3
)

// demand is what an adaptive queue knows of its topic's traffic.
type demand struct {
	// offered and sent count events, and offeredBytes their size on the link. All fade.
	offered, sent, offeredBytes float32
	// owed is the number of events by which the queue is below its floor.
	owed                       float32
	fadedAt, offeredAt, sentAt time.Duration
	// gap is the time between the last two events.
	gap, silentSince time.Duration
	// excess is the events offered less those sent, in the window that ends at reviewAt.
	reviewAt                          time.Duration
	excess, size                      int32
	watching, flooding, lostSinceSent bool
}

func (d *demand) fade(now time.Duration) {
	if elapsed := now - d.fadedAt; elapsed >= fadeEvery {
		left := float32(math.Exp(-float64(elapsed) / float64(memory)))
		d.offered, d.sent, d.offeredBytes, d.fadedAt = d.offered*left, d.sent*left, d.offeredBytes*left, now
	}
}

// noteOffered is called before the item is queued.
func (q *Queue) noteOffered(item *Item) {
	d, t, now := &q.demand, q.treatment, q.s.Now
	if q.keepsOne() && q.sheddable() > 0 && now < d.offeredAt+t.Interval {
		return // beyond its max_rate, the subscriber does not want it
	}
	d.gap = now - d.offeredAt
	if q.Len() == 0 && !d.lostSinceSent {
		if d.silentSince = d.sentAt; d.gap > maxSilence { // it was silent by itself
			d.silentSince, d.gap = now, 0
		}
	}
	d.fade(now)
	d.size, d.offeredAt = int32(q.sizeOf(item)), now
	d.offered++
	d.offeredBytes += float32(d.size)
	if t.Floor > 0 {
		d.owed = min(d.owed+float32(t.Floor), float32(q.Len()+1))
	}
	if q.watchForFlood(); d.flooding && q.delivery == All { // a growing backlog shows a short link as a loss does
		q.raisePrice(lossMargin * q.marginal())
	}
	if !q.held {
		q.noteWeight()
	}
}

func (q *Queue) watchForFlood() {
	d, now := &q.demand, q.s.Now
	switch d.excess++; {
	case q.held || q.Len() == 0 && !d.flooding && !d.lostSinceSent:
		// Events are worth keeping until their deadline, unless the backlog long outlasts it.
		d.watching, d.flooding, d.reviewAt = false, false, now+burstFor+2*q.treatment.Deadline
	case now < d.reviewAt, d.watching && d.excess > 0 && d.excess < floodExcess:
	default:
		d.flooding = d.watching && d.excess > 0
		d.watching, d.excess, d.reviewAt = true, 0, now+floodWindow
	}
}

func (q *Queue) noteSent() {
	d, now := &q.demand, q.s.Now
	if q.treatment.Adaptive && d.offered <= 1 && !q.overdue {
		q.noteNewTopic()
	}
	d.sent++
	d.excess--
	d.owed = max(d.owed-1, -1)
	d.sentAt, d.silentSince, d.lostSinceSent = now, now, false
	q.readyAt = now + q.treatment.Interval
	q.overdue = false
	q.unlistSilent()
}

// noteLost is called before the item leaves the queue.
func (q *Queue) noteLost(why Loss) {
	if !q.treatment.Adaptive || q.held || why == Replaced && q.s.Now < q.readyAt {
		return // the link was not the cause
	}
	q.demand.lostSinceSent = true
	q.listIfSilent()
	q.raisePrice(lossMargin * q.marginal())
}

// marginal returns the utility that one more byte a second would add.
//
// For a stream that is slope(share sent) / (bytes offered a second). For state,
// a second of staleness costs its weight. Updates that come every t seconds
// leave a mean staleness of t/2, so one more byte a second saves weight · t² / (2 · size).
func (q *Queue) marginal() float64 {
	d, t := &q.demand, q.treatment
	if q.delivery == Latest {
		age := max(q.s.Now-q.since, minRerank).Seconds()
		return t.Weight * age * age / float64(2*q.size())
	}
	share := min(1, float64(d.sent)/max(float64(d.offered), 1e-9))
	slope := t.Weight / (1 + share)
	if t.Curve != nil {
		slope = t.Curve.Slope(share)
	}
	return slope * memory.Seconds() / max(float64(d.offeredBytes), 1)
}
