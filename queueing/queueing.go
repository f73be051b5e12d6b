// Package queueing predicts delays in queues with Poisson arrivals: a
// first-in-first-out stage, and a link with non-preemptive priority classes.
// Times are in seconds, and rates in events per second.
//
// Mean delays are exact for any distribution of sizes. Package sim measures
// the same network by simulation.
package queueing

import "math"

// Service is the time that a server spends on one event: a fixed part, such
// as headers take, plus a gamma-distributed part, such as the payload takes.
type Service struct {
	Fixed float64
	// Varying is the mean of the other part, and CV its coefficient of
	// variation: 0 is constant and 1 exponential.
	Varying, CV float64
	// Packets is the number of equal packets in an event, between which a
	// higher class can take a link. Left at 0, it is 1.
	Packets int
}

// Mean returns the mean time.
func (s Service) Mean() float64 { return s.Fixed + s.Varying }

// Variance returns the variance of the time.
func (s Service) Variance() float64 { return s.Varying * s.Varying * s.CV * s.CV }

// Lead returns the mean time of all packets but the last.
func (s Service) Lead() float64 { return s.Mean() * (1 - 1/s.packets()) }

func (s Service) packets() float64 { return float64(max(1, s.Packets)) }

// Work returns the work that a stream of such events brings.
func (s Service) Work(rate float64) Work {
	mean, variance := s.Mean(), s.Variance()
	skew := 2 * variance * s.Varying * s.CV * s.CV
	return Work{rate * mean, rate * (mean*mean + variance), rate * (mean*(mean*mean+3*variance) + skew)}
}

// Work describes Poisson streams of jobs by the sums of λ·E[S], λ·E[S²] and
// λ·E[S³], where λ is a stream's rate and S a job's service time.
type Work struct{ Load, Second, Third float64 }

// Plus returns the work of w and of other, with other's rates multiplied by factor.
func (w Work) Plus(other Work, factor float64) Work {
	return Work{w.Load + factor*other.Load, w.Second + factor*other.Second, w.Third + factor*other.Third}
}

// saturation is the load from which a queue counts as growing without end.
const saturation = 1 - 1e-9

// Saturated reports whether a queue that is offered w grows without end.
func (w Work) Saturated() bool { return w.Load >= saturation }

// Served returns the share of w that a server with a finite buffer completes,
// when work of the load ahead goes first.
func (w Work) Served(ahead float64) float64 {
	switch {
	case ahead+w.Load <= 1/saturation:
		return 1
	case ahead >= 1:
		return 0
	}
	return (1 - ahead) / w.Load
}

// Time is a random span of time, known by its mean and variance. The mean is
// +Inf behind a saturated queue.
type Time struct{ Mean, Variance float64 }

// Plus returns the sum of two independent spans.
func (t Time) Plus(other Time) Time { return Time{t.Mean + other.Mean, t.Variance + other.Variance} }

// Wait returns the time until service begins in a priority class. Higher is
// the work of the classes above it, upTo includes the class itself, and lower
// is the packets of the classes below it. The mean is
//
//	W = R / ((1 − higher.Load) · (1 − upTo.Load)),  R = (upTo.Second + lower.Second) / 2
//
// With neither higher nor lower work, this is the Pollaczek–Khinchine wait of
// a first-in-first-out queue.
func Wait(higher, upTo, lower Work) Time {
	if upTo.Saturated() {
		return Time{Mean: math.Inf(1)}
	}
	idle := 1 - upTo.Load
	backlog := (upTo.Second + lower.Second) / (2 * idle)
	square := ((upTo.Third+lower.Third)/3 + backlog*upTo.Second) / idle
	return higher.Stretch(Time{backlog, max(0, square-backlog*backlog)})
}

// Stretch returns the time needed to clear a backlog while the jobs of w keep going ahead of it.
func (w Work) Stretch(backlog Time) Time {
	if w.Saturated() {
		return Time{Mean: math.Inf(1)}
	}
	idle := 1 - w.Load
	return Time{backlog.Mean / idle, (backlog.Variance + backlog.Mean*w.Second/idle) / (idle * idle)}
}
