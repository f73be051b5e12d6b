package window

import (
	"math"
	"time"
)

const (
	// assumedRate, in bytes a second, stands until there is a measurement. It is low, since
	// a fast link corrects it in a few round trips, and a slow one only once the excess has drained.
	assumedRate = 16_000
	leastRate   = 50
	// burstAllowance is what a shaper's token bucket may pass at once, which says nothing of its rate.
	burstAllowance = 3000
	// A rate that is not used halves in this time, since the link may have changed.
	rateHalfLife = 5 * time.Second

	minInterval = 250 * time.Millisecond
	// lateness is how long after its retry a writer may come back and still count as waiting.
	lateness = 50 * time.Millisecond

	// The kernel forgets a least round trip after five minutes, and would then take our own queue
	// for the path. So the queue is drained once in each period, by the clock, which makes
	// connections that share a link do it together.
	drainPeriod = time.Minute
	// rebaseAfter is how long a delay must outlast the smallest window to count as the path's own.
	rebaseAfter = 3 * time.Second
)

// path estimates the rate and round trip from intervals of at least one round trip.
type path struct {
	// rate sizes the window. measured is its value when the link was last full.
	rate, measured float64
	// gain, from 1 to 2, widens the window of a long path that shows no queue.
	gain float64
	full bool
	// base is the least round trip. raised replaces the kernel's after a change
	// of route, or behind another's queue, until the next drain.
	base, raised time.Duration
	starved      time.Duration
	interval     interval
}

type interval struct {
	start     time.Time
	delivered int
	// waited is for how long the writer had no room, and startedWaiting whether it began so.
	waited         time.Duration
	startedWaiting bool
	// inFlight is the integral of bytes in flight, in byte-seconds.
	inFlight float64
}

func (p *path) bytesIn(d time.Duration) int { return int(min(p.rate*d.Seconds(), math.MaxInt32/4)) }

func (p *path) timeFor(bytes int) time.Duration {
	return time.Duration(float64(bytes) / p.rate * float64(time.Second))
}

// limit is the most to have in flight. What the current interval has delivered
// counts at once, so that a fast link doubles its window with each round trip.
func (p *path) limit(now time.Time) int {
	span := p.base + targetQueue
	recent := float64(p.interval.delivered-burstAllowance) * span.Seconds() / max(now.Sub(p.interval.start), span).Seconds()
	return max(int(p.gain*float64(p.bytesIn(span))), int(min(recent, math.MaxInt32/2)))
}

func (p *path) draining(now time.Time) bool {
	// A window of many segments needs no help: its queue comes and goes.
	return p.full && p.gain == 1 && p.bytesIn(targetQueue) < 1<<16 && now.Sub(now.Truncate(drainPeriod)) < 2*targetQueue
}

// observe takes counters that were read elapsed after the last, when the writer was told to wait for retry.
func (p *path) observe(now time.Time, c counters, delivered int, elapsed, retry time.Duration) {
	if p.raised > 0 && !now.Truncate(drainPeriod).Equal(now.Add(-elapsed).Truncate(drainPeriod)) {
		p.raised = 0
	}
	p.base = max(c.minRTT, p.raised)
	in := &p.interval
	if in.start.IsZero() {
		in.start = now
		return
	}
	waiting := retry > 0 && elapsed <= retry+lateness
	if waiting {
		in.waited += elapsed
	}
	in.delivered += delivered
	in.inFlight += float64(c.inFlight) * min(elapsed, retry+lateness).Seconds()
	// An interval ends on an acknowledgement if it can, so that it holds whole segments.
	length, least := now.Sub(in.start), max(minInterval, p.base)
	if length >= least && delivered > 0 || length >= 4*least {
		p.estimate(length)
		*in = interval{start: now, startedWaiting: waiting}
	}
}

func (p *path) estimate(length time.Duration) {
	in := p.interval
	sample := max(float64(in.delivered)/length.Seconds(), leastRate)
	// By Little's law, this is the mean time from sending a byte to its acknowledgement.
	roundTrip := time.Duration(min(in.inFlight/float64(max(in.delivered, 1)), 3600) * float64(time.Second))
	queue := roundTrip - p.base
	p.gain = 1 + min(max(1-2*queue.Seconds()/targetQueue.Seconds(), 0), 1)*min(p.base.Seconds()/targetQueue.Seconds(), 1)
	if p.base < targetQueue/4 {
		p.gain = 1
	}
	p.full = in.startedWaiting && in.waited > length*3/4 || queue > 2*targetQueue
	switch {
	case !p.full:
		unused := p.rate * math.Exp2(-length.Seconds()/rateHalfLife.Seconds())
		p.rate = max(sample-burstAllowance/length.Seconds(), min(sample, assumedRate), unused, min(p.rate, assumedRate))
	case sample < p.rate*0.6 || sample > p.rate*2:
		p.rate = sample
	default:
		p.rate += (sample - p.rate) / 2
	}
	if p.full && in.delivered > 0 {
		p.measured = p.rate
	}

	if queue < 2*targetQueue || in.delivered == 0 || p.bytesIn(p.base+targetQueue) > 2*minSegment {
		p.starved = 0
	} else if p.starved += length; p.starved >= rebaseAfter {
		p.raised, p.starved = roundTrip, 0
	}
	if in.waited > length*3/4 {
		p.raised = min(p.raised, roundTrip)
	}
}
