package estimate

import (
	"math"
	"time"
)

const (
	// lossTolerance is the error in a link's loss that is not worth a new plan.
	lossTolerance = 0.02
	// maxLoss keeps a dead link plannable.
	maxLoss = 0.95
	// lossMemory is how long gaps are pooled before the count starts again.
	lossMemory = 30 * time.Second
)

// lossEstimate follows the share of packets that a link loses at any rate of sending.
type lossEstimate struct {
	declared, figure float64
	// explained is the loss that inference does not take for congestion. Only a
	// trial lifts its ceiling, or a slowly narrowing link would pass for a noisy one.
	explained, ceiling float64
	calmly             delivery

	// gaps pools what active subscribers found missing, which is exact.
	gaps   byClass
	pooled time.Time
}

func newLossEstimate(declared float64) lossEstimate {
	return lossEstimate{declared: declared, figure: declared, explained: declared, ceiling: declared}
}

func (l *lossEstimate) set(loss float64) {
	l.figure = min(max(0, loss), maxLoss)
	if math.Abs(l.figure-l.declared) < lossTolerance {
		l.figure = l.declared
	}
}

// explain records a loss that sending less did not cure.
func (l *lossEstimate) explain(loss float64) {
	l.set(loss)
	l.explained, l.ceiling, l.calmly = l.figure, l.figure+0.08, delivery{}
}

// calm takes a round without trouble. Many of them measure the loss better
// than the trial did, and show when the radio has improved.
func (l *lossEstimate) calm(d delivery) {
	l.calmly.add(d)
	if l.explained == 0 || l.calmly.due < 1000 {
		return
	}
	loss := min(1-l.calmly.share(), l.ceiling)
	if math.Abs(loss-l.explained) > max(lossTolerance/2, 3*math.Sqrt(l.explained*(1-l.explained)/l.calmly.due)) {
		l.set(loss)
		l.explained, l.calmly = l.figure, delivery{}
	} else if l.calmly.due > 5000 {
		l.calmly = delivery{}
	}
}

// update weighs the gaps. It looks only at the upper classes, which a full
// queue spares, and only while the link is not thought to be congested.
func (l *lossEstimate) update(now time.Time, trusted bool) {
	upper, _ := l.gaps.halves()
	age := now.Sub(l.pooled)
	if trusted && (upper.due < 100 || age < 2*ReportEvery) {
		return
	}
	if trusted {
		loss := 1 - upper.share()
		mean := (loss + l.figure) / 2
		if math.Abs(loss-l.figure) > max(lossTolerance, 4.5*math.Sqrt(mean*(1-mean)/upper.due)) {
			l.set(loss)
		} else if age < lossMemory {
			return
		}
	}
	l.gaps, l.pooled = nil, now
}
