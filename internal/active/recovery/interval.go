package recovery

import (
	"math/rand/v2"
	"time"
)

// Tuning aims at TargetLosses in the interval before a decrease, so that a
// check seldom finds more than one. It keeps α within what the paper measured.
const (
	TargetLosses  = 0.5
	maxTunedAlpha = 4
)

// Interval is the time between checks under one strategy.
type Interval struct {
	settings Settings
	random   *rand.Rand
	meter    meter
	// t and delta are in seconds.
	t, alpha, delta float64
}

// NewInterval starts at the initial interval of valid settings.
func NewInterval(settings Settings, random *rand.Rand) *Interval {
	s := settings.withDefaults()
	return &Interval{settings: s, random: random, t: s.Initial.Seconds(), alpha: s.Alpha, delta: s.Delta.Seconds()}
}

// Current returns the interval.
func (i *Interval) Current() time.Duration { return seconds(i.t) }

// Observe takes the result of a check: in the time elapsed, so many of the events sent were lost.
func (i *Interval) Observe(elapsed time.Duration, losses, events uint64) {
	i.meter.add(elapsed.Seconds(), float64(losses), float64(events))
	if traffic, known := i.meter.traffic(); known && i.settings.Tune {
		i.tune(traffic)
	}
	i.t = clamp(i.next(float64(losses)), i.settings.Min.Seconds(), i.settings.Max.Seconds())
}

func (i *Interval) next(k float64) float64 {
	strategy, initial := i.settings.Strategy, i.settings.Initial.Seconds()
	switch {
	case strategy == Random:
		return initial * (0.5 + i.random.Float64())
	case strategy == Constant, strategy == Halving && k == 0:
		return initial
	case strategy == Halving:
		return i.t / 2
	case k > 0 && strategy == Weighted:
		return i.t * (1 + i.alpha*k) / (k + 1)
	case k > 0:
		return i.t / i.alpha
	}
	if traffic, known := i.meter.traffic(); known && strategy == Estimated {
		estimates := Estimate(i.alpha, i.delta, traffic)
		if leap := i.t + estimates.N*i.delta; leap < estimates.T {
			return leap
		}
		return i.t
	}
	return i.t + i.delta
}

// tune picks the α that cuts a typical bulk of losses down to the target, and
// the δ at which the larger of the other two K meets it.
func (i *Interval) tune(traffic Traffic) {
	estimates := Estimate(i.alpha, i.delta, traffic)
	i.alpha = min(estimates.KBulk/TargetLosses, maxTunedAlpha)
	estimates = Estimate(i.alpha, i.delta, traffic)
	excess := max(estimates.KPoisson, estimates.KBernoulli) / TargetLosses
	// Both K grow with the square root of δ.
	i.delta = clamp(i.delta/(excess*excess), i.settings.Min.Seconds()/10, i.settings.Max.Seconds()/4)
}
