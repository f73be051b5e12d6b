// Package smartspace measures active checks: the interval strategies in
// simulation, and the papers' population of sensors, reasoners and clients on
// real sockets.
package smartspace

import (
	"math/rand/v2"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/priodex/priodex/internal/active/recovery"
)

// The setting in which the strategies were first compared: a loss every 20 s
// on average, and t₀ = δ = 20 s.
const (
	lossRate     = 0.05
	paperSpacing = 20 * time.Second
	// eventsPerLoss gives the Bernoulli estimate a loss share of 5%.
	eventsPerLoss = 20
	// traced is how many intervals a StrategyResult keeps.
	traced = 40
)

// StrategyResult is how one strategy behaves in the long run.
type StrategyResult struct {
	Name string
	// Interval is the mean in seconds, and Losses the mean that a check finds.
	Interval, Losses float64
	// Unnoticed is the mean time from a loss to the check that finds it, in seconds.
	Unnoticed float64
	// Trace is the first intervals.
	Trace []float64
}

// CompareStrategies runs every strategy for a number of checks under Poisson losses.
func CompareStrategies(checks int, seed uint64) (results []StrategyResult) {
	settings := recovery.Settings{Initial: paperSpacing, Delta: paperSpacing, Min: time.Millisecond, Max: time.Hour}
	for _, settings.Strategy = range recovery.Strategies {
		results = append(results, simulate(settings.Strategy, settings, checks, seed))
	}
	settings.Strategy, settings.Tune = recovery.AIMD, true
	return append(results, simulate("aimd, tuned", settings, checks, seed))
}

func simulate(name string, settings recovery.Settings, checks int, seed uint64) StrategyResult {
	random := rand.New(rand.NewPCG(seed, 0))
	interval := recovery.NewInterval(settings, random)
	result := StrategyResult{Name: name}
	var elapsed, lost, unnoticed float64
	for range checks {
		t := interval.Current().Seconds()
		losses := distuv.Poisson{Lambda: lossRate * t, Src: random}.Rand()
		arrivals := distuv.Poisson{Lambda: (eventsPerLoss - 1) * lossRate * t, Src: random}.Rand()
		interval.Observe(interval.Current(), uint64(losses), uint64(losses+arrivals))
		elapsed, lost, unnoticed = elapsed+t, lost+losses, unnoticed+losses*t/2
		if len(result.Trace) < traced {
			result.Trace = append(result.Trace, t)
		}
	}
	result.Interval, result.Losses, result.Unnoticed = elapsed/float64(checks), lost/float64(checks), unnoticed/max(lost, 1)
	return result
}
