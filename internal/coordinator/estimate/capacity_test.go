package estimate_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator/estimate"
	"github.com/priodex/priodex/plan"
)

const configured = 640_000

// crews is four subscribers of seven topics, at load 1.7 on a link whose capacity is inferred.
func crews(t *testing.T, seed uint64, infer bool) *world {
	state := plan.State{Links: []plan.Link{{Name: "radio", Bandwidth: configured, Infer: infer}}}
	var subscriptions []plan.Subscription
	for i := range 7 {
		name := fmt.Sprint("topic/", i)
		state.Topics = append(state.Topics, plan.Topic{Name: name, Rate: 24.3, Size: 151})
		subscriptions = append(subscriptions, wants(name, 20*math.Pow(0.6, float64(i))))
	}
	for i := range 4 {
		state.Subscribers = append(state.Subscribers, plan.Subscriber{ID: fmt.Sprint("crew", i), Subscriptions: subscriptions})
	}
	w := newWorld(t, seed, state, state.Topics)
	w.reporting = func(string) bool { return true }
	return w
}

func (w *world) bandwidth() float64 { return float64(w.Links()[0].Bandwidth) }

func TestLinkThatHalvesAndReturns(t *testing.T) {
	for name, vary := range map[string]func(*world){
		"priority queues":     func(*world) {},
		"first in, first out": func(w *world) { w.link.fifo = true },
		"one reporter":        func(w *world) { w.reporting = func(id string) bool { return id == "crew2" } },
		"noisy radio":         func(w *world) { w.link.loss, w.active = 0.2, true },
	} {
		t.Run(name, func(t *testing.T) {
			seeds(t, 2, func(t *testing.T, seed uint64) {
				w := crews(t, seed, true)
				vary(w)
				w.run(20*time.Second + time.Duration(seed)*3*tick)
				require.EqualValues(t, configured, w.bandwidth())

				w.link.bandwidth /= 2
				down := w.timeUntil(func() bool { return w.load() < 1 })
				over, ticks, sum := 0.0, 0.0, 0.0
				w.run(time.Minute+time.Duration(seed)*time.Second, func() {
					ticks, sum = ticks+1, sum+min(1, w.load())
					if w.load() > 1.05 {
						over++
					}
				})
				w.link.bandwidth *= 2
				up := w.timeUntil(func() bool { return w.bandwidth() == configured })
				t.Logf("down in %v, up in %v; meanwhile load %.2f, and well over the link %.0f%% of the time", down, up, sum/ticks, 100*over/ticks)
				assert.LessOrEqual(t, down, 10*time.Second)
				// On a noisy radio, a run of bad luck can fail a probe and cost one more rest.
				assert.LessOrEqual(t, up, 30*time.Second+time.Duration(w.link.loss*float64(time.Minute)))
				assert.Less(t, over/ticks, 0.3, "probes are brief")
				assert.Greater(t, sum/ticks, 0.8, "the narrowed link is used")
				w.run(30*time.Second, func() { require.LessOrEqual(t, w.bandwidth(), float64(configured)) })
				assert.InDelta(t, 0.9, w.load(), 0.03)
				if !w.link.fifo {
					assert.Zero(t, w.link.overflowed[0])
				}
			})
		})
	}
}

func TestBacklogOfCongestionIsDrained(t *testing.T) {
	seeds(t, 2, func(t *testing.T, seed uint64) {
		w := crews(t, seed, true)
		w.link.buffer = 2000
		w.run(5 * time.Second)
		w.link.bandwidth /= 2
		w.timeUntil(func() bool { return w.load() < 1 })
		require.Greater(t, len(w.link.queue), 400, "the headroom alone would take 20 s")
		took := w.timeUntil(func() bool { return len(w.link.queue) < 50 })
		t.Log("drained after", took)
		assert.Less(t, took, 17*time.Second)
	})
}

func TestRadioLossDoesNotShrinkTheBandwidth(t *testing.T) {
	for _, active := range []bool{false, true} {
		seeds(t, 2, func(t *testing.T, seed uint64) {
			w := crews(t, seed, true)
			w.link.loss, w.active = 0.2, active
			var thinned time.Duration
			w.run(3*time.Minute, func() {
				require.EqualValues(t, configured, w.bandwidth())
				if w.load() < 0.85 {
					thinned += tick
				}
			})
			assert.Less(t, thinned, 6*time.Second, "a trial is brief, and not repeated")
			assert.InDelta(t, 0.2, w.Links()[0].Loss, 0.05)

			w.link.loss = 0
			w.run(time.Minute)
			assert.Zero(t, w.Links()[0].Loss)
		})
	}
}

func TestHealthyLinkIsLeftAlone(t *testing.T) {
	seeds(t, 1, func(t *testing.T, seed uint64) {
		w := crews(t, seed, true)
		w.run(5 * time.Minute)
		assert.Zero(t, w.replans)
		for i := range w.truth {
			w.truth[i].Rate *= 3
		}
		w.run(time.Minute, func() { require.Equal(t, w.state.Links, w.Links(), "a surge is not the link's fault") })
	})
}

func TestWithoutInferenceOnlyGapsAreUsed(t *testing.T) {
	w := crews(t, 1, false)
	w.link.loss, w.link.bandwidth = 0.1, 0.8*configured
	w.run(30 * time.Second)
	assert.Equal(t, w.state.Links, w.Links())

	w.active = true
	w.run(time.Minute)
	assert.InDelta(t, 0.1, w.Links()[0].Loss, 0.03, "what the queue drops is not the radio's loss")
	assert.EqualValues(t, configured, w.bandwidth())
}

func TestOperatorsFigureReplacesTheInferredOne(t *testing.T) {
	w := crews(t, 1, true)
	w.link.bandwidth /= 2
	w.run(12 * time.Second)
	inferred := w.bandwidth()
	require.InEpsilon(t, configured/2, inferred, 0.12)
	w.Declare(w.state.Links, w.state.Topics)
	assert.Equal(t, inferred, w.bandwidth())
	w.state.Links[0].Bandwidth = 500_000
	w.Declare(w.state.Links, w.state.Topics)
	assert.EqualValues(t, 500_000, w.bandwidth())
}

func TestFalseReportsCannotTakeTheLink(t *testing.T) {
	w := crews(t, 1, true)
	w.reporting = func(id string) bool { return id != "crew0" }
	w.run(2*time.Minute, func() {
		if w.ticks%5 == 0 {
			report := wire.Report{Interval: plan.Duration(estimate.ReportEvery)}
			for _, name := range []string{"topic/4", "topic/4", "topic/5", "no such topic"} {
				report.Subscriptions = append(report.Subscriptions, wire.Reception{Topic: name, Lost: new(uint64(math.MaxUint64))})
			}
			w.Report(w.now, "crew0", report)
			w.Report(w.now, "nobody", report)
		}
		require.Greater(t, w.bandwidth(), 0.7*configured)
	})
}
