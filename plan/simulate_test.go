package plan_test

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/compare"
	"github.com/priodex/priodex/internal/lab/workload"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

func simulate(t testing.TB, state plan.State, events uint64) *plan.Plan {
	t.Helper()
	p, err := plan.Simulate(t.Context(), state, plan.Options{Seed: 1}, events)
	require.NoError(t, err)
	return p
}

func shortOrLong[T any](short, long T) T {
	if testenv.Long() {
		return long
	}
	return short
}

// leeway is what a short run adds to a tolerance: twice its confidence interval. A full-length run gets none.
func leeway(interval *float64) float64 { return shortOrLong(2**interval, 0) }

func TestMeanDelayOfEveryClassMatchesSimulation(t *testing.T) {
	for _, load := range []float64{0.6, 0.95, 1.7} {
		for _, subscribers := range []int{1, 10, 100} {
			for i, arrivals := range []plan.Arrivals{plan.ArrivalsIndependent, plan.ArrivalsBatched} {
				if !testenv.Long() && arrivals == plan.ArrivalsBatched && subscribers != 10 {
					continue
				}
				t.Run(fmt.Sprintf("load %g/%d subscribers/%s", load, subscribers, arrivals), func(t *testing.T) {
					settings := workload.Default
					settings.Load, settings.Subscribers, settings.SizeCV = load, subscribers, float64(1-i)
					state, err := settings.Draw()
					require.NoError(t, err)
					state.Policy.Priority, state.Policy.Drop, state.Policy.Arrivals = plan.PriorityGreedy, plan.DropExponential, arrivals
					state.Links[0].Buffer = 1_000_000
					events := uint64(1e8)
					if load < 1 {
						state.Policy.Drop = plan.DropNone
					}
					if arrivals == plan.ArrivalsBatched && subscribers == 100 && load > 0.6 {
						events *= 8 // a publication is over 50 events
					}
					var worst, widest float64
					classes := simulate(t, state, shortOrLong(3e5, events)).Links[0].Classes
					require.Len(t, classes, 9)
					for _, class := range classes {
						model, measured := *class.Sample.PredictedDelayMS, *class.DelayMS
						assert.InDelta(t, measured, model, 0.03*measured+leeway(class.Sample.DelayErrorMS), "class %d", class.Priority)
						worst, widest = max(worst, math.Abs(model/measured-1)), max(widest, *class.Sample.DelayErrorMS/measured)
					}
					t.Logf("largest error %.2f%%, widest interval ±%.2f%%", 100*worst, 100*widest)
				})
			}
		}
	}
}

func TestOnTimeShareOfEverySubscriptionMatchesSimulation(t *testing.T) {
	for _, priority := range []plan.PriorityPolicy{plan.PriorityNone, plan.PriorityGreedy, plan.PriorityDeadline} {
		for _, arrivals := range []plan.Arrivals{plan.ArrivalsIndependent, plan.ArrivalsBatched} {
			for _, cv := range shortOrLong([]float64{0}, []float64{0, 1}) {
				t.Run(fmt.Sprintf("%s/%s/size_cv %g", priority, arrivals, cv), func(t *testing.T) {
					state := scenario(t, "fire-deadlines.json")
					state.Policy.Priority, state.Policy.Arrivals = priority, arrivals
					for i := range state.Topics {
						state.Topics[i].SizeCV = cv
					}
					p := simulate(t, state, shortOrLong[uint64](3e5, 1e8))
					var worst float64
					tolerance := 0.02
					if arrivals == plan.ArrivalsBatched {
						tolerance = 0.025 // the wait within a batch is fitted, not exact
					}
					for _, out := range p.Subscriptions {
						noise := shortOrLong(2.5/math.Sqrt(float64(out.Sample.Events)), 0) // five standard deviations
						assert.InDelta(t, *out.OnTimeRate, *out.Sample.PredictedOnTimeRate, tolerance+noise, "%s of %s", out.Topic, out.Subscriber)
						worst = max(worst, math.Abs(*out.OnTimeRate-*out.Sample.PredictedOnTimeRate))
					}
					assert.InEpsilon(t, p.Utility, compute(t, state).Utility, 0.02)
					t.Logf("largest error %.2f points", 100*worst)
				})
			}
		}
	}
}

func TestDeadlinePolicyNearsTheFullLinkBound(t *testing.T) {
	for seed := range shortOrLong[uint64](3, 11) {
		state := scenario(t, "fire-deadlines.json")
		if seed > 0 {
			settings := workload.Default
			settings.Seed, settings.Deadlines = seed, true
			var err error
			state, err = settings.Draw()
			require.NoError(t, err)
		}
		state.Links[0].Headroom = &plan.Headroom{Auto: true}
		bound, err := compare.Bound(state)
		require.NoError(t, err)
		for flows, target := range map[int]float64{0: 0.99, 9: 0.98} {
			state.Policy.Flows = flows
			p := simulate(t, state, shortOrLong[uint64](4e5, 2e7))
			assert.GreaterOrEqual(t, p.Utility/bound, target, "seed %d, %d flows", seed, flows)
			t.Logf("seed %d, %d flows: %.4f of the bound", seed, flows, p.Utility/bound)
			if seed == 0 {
				assert.InDelta(t, 0.888, bound/p.MaxUtility, 0.0005)
			}
		}
	}
}

// twoSites has every kind of stage, loss on each hop, a wildcard with an overlap, and events of several packets.
func twoSites() plan.State {
	hop := func(bandwidth plan.Bandwidth) *plan.Hop {
		return &plan.Hop{Bandwidth: bandwidth, Loss: 0.02, Delay: plan.Duration(2 * time.Millisecond)}
	}
	deadline := plan.Duration(30 * time.Millisecond)
	return plan.State{
		Brokers: []plan.Broker{
			{Name: "near", MatchRate: 900, SendRate: 1500, Publishers: hop(8e6)},
			{Name: "far", MatchRate: 700, Publishers: hop(4e6), Forwarding: hop(5e6)},
		},
		Links: []plan.Link{
			{Name: "radio", Bandwidth: 1.6e6, Loss: 0.03, LookupRate: 4000, Delay: plan.Duration(time.Millisecond), Priorities: 3},
			{Name: "wire", Bandwidth: 1e7, Broker: "far"},
		},
		Topics: []plan.Topic{
			{Name: "a/alarm", Rate: 60, Size: 80}, {Name: "a/heat", Rate: 150, Size: 300, SizeCV: 1, Broker: "far"},
			{Name: "b/image", Rate: 40, Size: 4000, SizeCV: 0.3}, {Name: "c/unheard", Rate: 100, Size: 500},
		},
		Subscribers: []plan.Subscriber{
			{ID: "ann", Link: "radio", Subscriptions: []plan.Subscription{
				{Topic: "a/#", Deadline: deadline}, {Topic: "a/alarm", Utility: plan.Utility{Weight: 9}, Deadline: deadline / 3}, {Topic: "b/image", Deadline: 5 * deadline},
			}},
			{ID: "bob", Link: "wire", Subscriptions: []plan.Subscription{{Topic: "a/+", Deadline: deadline / 3}}},
		},
	}
}

func TestEveryStageMatchesSimulation(t *testing.T) {
	for _, arrivals := range []plan.Arrivals{plan.ArrivalsIndependent, plan.ArrivalsBatched} {
		state := twoSites()
		state.Policy.Arrivals = arrivals
		for _, out := range simulate(t, state, shortOrLong[uint64](4e5, 2e7)).Subscriptions {
			t.Logf("%s %s: delay %.3f, model %.3f; on time %.3f, model %.3f", arrivals, out.Topic, *out.DelayMS, *out.Sample.PredictedDelayMS, *out.OnTimeRate, *out.Sample.PredictedOnTimeRate)
			assert.InDelta(t, out.SuccessRate, out.Sample.PredictedSuccessRate, 0.01, out.Topic)
			assert.InDelta(t, *out.DelayMS, *out.Sample.PredictedDelayMS, 0.05**out.DelayMS+leeway(out.Sample.DelayErrorMS), out.Topic)
			assert.InDelta(t, *out.OnTimeRate, *out.Sample.PredictedOnTimeRate, 0.04, out.Topic)
		}
	}
}

func TestSaturatedStageIsNamedAndItsLossPredicted(t *testing.T) {
	for name, saturate := range map[string]func(*plan.State){
		`the publishers' hop of broker "far"`:     func(s *plan.State) { s.Brokers[1].Publishers.Bandwidth = 2e5 },
		`the forwarding hop of broker "far"`:      func(s *plan.State) { s.Brokers[1].Forwarding.Bandwidth = 2e5 },
		`the matching queue of broker "near"`:     func(s *plan.State) { s.Brokers[0].MatchRate = 150 },
		`the broker's queue for subscriber "ann"`: func(s *plan.State) { s.Brokers[0].SendRate = 100 },
		`the switch lookup of link "radio"`:       func(s *plan.State) { s.Links[0].LookupRate = 150 },
		`link "radio"`:                            func(s *plan.State) { s.Links[0].Bandwidth, s.Links[0].MTU, s.Policy.Drop = 3e5, 9000, plan.DropNone },
	} {
		state := twoSites()
		state.Policy.Arrivals = plan.ArrivalsBatched
		saturate(&state)
		p := simulate(t, state, 5e5)
		require.NotEmpty(t, p.Warnings, name)
		assert.Contains(t, p.Warnings[0], name+" is saturated")
		heat := p.Subscriptions[0]
		assert.Nil(t, heat.Sample.PredictedDelayMS, name)
		assert.Less(t, heat.SuccessRate, 0.7, name)
		assert.InDelta(t, heat.SuccessRate, heat.Sample.PredictedSuccessRate, 0.03, name)
	}
}

func TestSimulateIsSeededAndCanBeStopped(t *testing.T) {
	first := simulate(t, twoSites(), 1e4)
	assert.Equal(t, first, simulate(t, twoSites(), 1e4))
	other, err := plan.Simulate(t.Context(), twoSites(), plan.Options{Seed: 2}, 1e4)
	require.NoError(t, err)
	assert.NotEqual(t, first.Utility, other.Utility)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = plan.Simulate(ctx, twoSites(), plan.Options{}, 1e9)
	assert.ErrorIs(t, err, context.Canceled)
}

func TestSimulateSaysWhatItDidNotMeasure(t *testing.T) {
	p := simulate(t, scenario(t, "fire.json"), 100)
	assert.Contains(t, p.Warnings[len(p.Warnings)-1], "too short to measure")
	assert.Empty(t, simulate(t, plan.State{}, 100).Subscriptions)
}
