package recovery

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/stat/distuv"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 1)) }

// The rows for δ = 3 with α = 1.5 and 2 repeat another row's E[S] and T, and are left out.
func TestEstimatesGiveTableII(t *testing.T) {
	for _, row := range []struct{ delta, alpha, cycle, t, n float64 }{
		{0.5, 1.5, 13, 4.84, 4.84}, {1, 1.5, 10.36, 6.11, 3.05}, {2, 1.5, 9.2, 8.14, 2.03},
		{0.5, 2, 14.96, 4.47, 4.47}, {1, 2, 9.74, 5.1, 2.55}, {2, 2, 6.5, 5.89, 1.47},
		{0.5, 4, 4.86, 2.28, 2.28}, {1, 4, 4.84, 3.21, 1.61}, {2, 4, 5.96, 5.04, 1.26}, {3, 4, 5, 5.66, 0.94},
	} {
		estimates := Estimate(row.alpha, row.delta, Traffic{Cycle: row.cycle})
		assert.InDelta(t, row.t, estimates.T, 0.005, "%+v", row)
		// The table's N is T/2δ throughout, which holds only for α = 2.
		assert.InDelta(t, row.n, estimates.N*row.alpha/(2*(row.alpha-1)), 0.006, "%+v", row)
	}
}

func TestLossEstimatesFollowTheTraffic(t *testing.T) {
	var m meter
	for range 100 {
		m.add(2, 0, 100)
		m.add(4, 3, 200)
	}
	traffic, _ := m.traffic()
	estimates := Estimate(2, 0.5, traffic)
	assert.InDelta(t, math.Sqrt(8), estimates.T, 1e-9)
	assert.InDelta(t, 3, estimates.KBulk, 1e-9)
	assert.InEpsilon(t, 0.5*estimates.T, estimates.KPoisson, 0.02)
	assert.InEpsilon(t, 0.5*estimates.T, estimates.KBernoulli, 0.02)

	m.add(2, 0, 1000)
	traffic, _ = m.traffic()
	estimates = Estimate(2, 0.5, traffic)
	assert.Greater(t, estimates.KBernoulli, 3*estimates.KPoisson, "more events foretell more losses")
}

func TestStepsOfEachStrategy(t *testing.T) {
	for strategy, want := range map[string][]float64{
		AIMD:     {3.5, 1.75, 0.875, 1.375},
		Weighted: {3.5, 2.625, 1.640625, 2.140625},
		Halving:  {3, 1.5, 0.75, 3},
		Constant: {3, 3, 3, 3},
		// E[S] = (0.8·6.5 + 1.75)/1.8 gives T = 2.2690, and Nδ is half of that.
		Estimated: {3.5, 1.75, 0.875, 2.0095},
	} {
		interval := NewInterval(Settings{Strategy: strategy}, seeded(1))
		for step, losses := range []uint64{0, 1, 3, 0} {
			interval.Observe(interval.Current(), losses, 10)
			assert.InDelta(t, want[step], interval.Current().Seconds(), 1e-3, "%s, step %d", strategy, step)
		}
		if strategy == Estimated {
			interval.Observe(interval.Current(), 0, 10)
			assert.InDelta(t, want[3], interval.Current().Seconds(), 1e-3, "another leap would pass T")
		}
	}
}

func TestIntervalReachesBothBounds(t *testing.T) {
	for _, settings := range []Settings{{}, {Strategy: Weighted}, {Strategy: Estimated}, {Tune: true}, {Strategy: Estimated, Tune: true}} {
		interval := NewInterval(settings, seeded(1))
		for range 100 {
			interval.Observe(interval.Current(), 5, 10)
		}
		assert.Equal(t, 250*time.Millisecond, interval.Current(), "%+v", settings)
		for range 20000 {
			interval.Observe(interval.Current(), 0, 10)
		}
		assert.Equal(t, 10*time.Second, interval.Current(), "%+v", settings)
	}
}

func TestTuningHoldsLossesPerCheckAcrossLossRates(t *testing.T) {
	lossesPerCheck := func(tune bool, rate float64) float64 {
		const steps = 20000
		random := seeded(2)
		interval := NewInterval(Settings{Tune: tune, Min: time.Millisecond, Max: time.Hour}, random)
		var sum float64
		for range steps {
			t := interval.Current()
			losses := distuv.Poisson{Lambda: rate * t.Seconds(), Src: random}.Rand()
			interval.Observe(t, uint64(losses), uint64(100*rate*t.Seconds()+losses))
			sum += losses
		}
		return sum / steps
	}
	assert.Greater(t, lossesPerCheck(false, 10), 10*lossesPerCheck(false, 0.01))
	for _, rate := range []float64{0.01, 0.3, 10} {
		k := lossesPerCheck(true, rate)
		assert.True(t, k > TargetLosses/3 && k < TargetLosses, "%v losses a check at %v a second", k, rate)
	}
}

func TestSettingsThatCannotWorkAreNamed(t *testing.T) {
	for want, settings := range map[string]Settings{
		`not "fast"`:             {Strategy: "fast"},
		"congestion test":        {Congestion: "none"},
		"the backoff is one of":  {Backoff: "on"},
		"min ≤ initial ≤ max":    {Min: time.Minute, Max: time.Second},
		"backoffs need":          {BackoffMin: -1},
		"alpha above 1":          {Alpha: math.NaN()},
		"alpha between 0 and 1":  {Strategy: Weighted, Alpha: 2},
		"beta is at least 2":     {Beta: 1.5},
		"delta is above 0":       {Delta: -1},
		"only aimd and estimate": {Strategy: Constant, Tune: true},
	} {
		assert.ErrorContains(t, settings.Validate(), want)
	}
	for _, settings := range []Settings{{}, {Max: time.Second}, {Initial: time.Minute}, {Initial: 50 * time.Millisecond}, {Min: time.Minute}} {
		assert.NoError(t, settings.Validate(), "%+v", settings)
	}
}
