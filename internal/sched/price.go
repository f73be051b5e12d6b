package sched

import (
	"math"
	"time"
)

// Ranking by marginal utility alone makes the most of a link, but lets a
// thousand quiet topics go ahead of an alarm that is worth more than any of
// them. So a queue is ranked by weight while it has the top one, or is worth the link's price.

const (
	// A price lasts for one to two priceWindows.
	priceWindow = 2 * time.Second
	// A topic is whole if its marginal utility is lossMargin times that of any
	// event lost lately, and at least riskMargin times that of any with a deadline.
	lossMargin = 2
	riskMargin = 0.5
)

// price is the least marginal utility at which a topic may be ranked by weight.
// It is the highest of two windows.
type price struct {
	current, previous float64
	endsAt            time.Duration
}

func (p *price) at(now time.Duration) float64 {
	if now >= p.endsAt {
		if p.previous = p.current; now >= p.endsAt+priceWindow {
			p.previous = 0
		}
		p.current, p.endsAt = 0, now+priceWindow
	}
	return max(p.current, p.previous)
}

func (q *Queue) raisePrice(to float64) {
	for n := &q.receiver.Node; n != nil; n = n.parent {
		if l := n.link; l != nil {
			l.price.at(q.s.Now)
			l.price.current = max(l.price.current, to)
		}
	}
}

// standing reports whether the queue has the top weight and fits, and whether
// it is worth sending whole, on each congested link that it crosses.
func (q *Queue) standing(marginal float64) (top, whole bool) {
	top, whole = true, true
	now, congested, first := q.s.Now, false, true
	topOfAll := false
	for n := &q.receiver.Node; n != nil; n = n.parent {
		l := n.link
		if l == nil {
			continue
		}
		fits := q.treatment.Weight >= l.top.weight && l.top.fits(now)
		topOfAll, first = fits && (first || topOfAll), false
		if n.congested() {
			congested, top = true, top && fits
			whole = whole && (fits || marginal >= l.price.at(now))
		}
	}
	if !congested { // any of the links may be the first to fill
		top = topOfAll
	}
	return top, whole
}

// noteCutoff follows the marginal utility of the queues that get a turn. It
// falls faster than it rises, since too low a cutoff costs only work.
func (q *Queue) noteCutoff() {
	if at := q.receiver.narrowest(); at != nil {
		marginal := q.marginal()
		at.link.cutoff = min(max(at.link.cutoff, marginal/16)*1.05, (at.link.cutoff+marginal)/2)
	}
}

// nearCutoff returns when waiting state will be nearly old enough for a turn. Its rank need not be kept fresh before.
func (q *Queue) nearCutoff() time.Duration {
	at := q.receiver.narrowest()
	if at == nil {
		return 0
	}
	age := math.Sqrt(at.link.cutoff * float64(2*q.size()) / q.treatment.Weight)
	return q.since + time.Duration(min(0.9*age, maxSilence.Seconds())*1e9)
}
