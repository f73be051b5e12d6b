package estimate_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

// inBudget allows the default budget of 0.9 the error of a figure that is seconds old.
const inBudget = 0.97

// seeds runs body with a few seeds, or with many in the long form.
func seeds(t *testing.T, short uint64, body func(t *testing.T, seed uint64)) {
	if testenv.Long() {
		short = 20
	}
	for seed := range short {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { body(t, seed) })
	}
}

func TestUndeclaredFloodIsShedAtOnce(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, narrow(nil, wants("alarm", 50), wants("flood/#", 1)),
			[]plan.Topic{{Name: "alarm", Rate: 2, Size: 20}, {Name: "flood/video", Rate: 600, Size: 151}})
		w.run(2 * tick)
		assert.InEpsilon(t, 600, w.figure("flood/video").Rate, 0.3)
		assert.Equal(t, 151.0, w.figure("flood/video").Size)
		w.run(time.Minute, func() { require.Zero(t, w.plan.Subscriptions[0].DropRate) })
		assert.InDelta(t, 0.88, w.load(), 0.05)
		assert.Less(t, w.plan.Subscriptions[0].Priority, w.plan.Subscriptions[1].Priority)
	})
}

func TestTripledRateIsBackInBudgetWithinTwoSeconds(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		topics := []plan.Topic{{Name: "a", Rate: 100, Size: 151}, {Name: "b", Rate: 200, Size: 151}}
		w := newWorld(t, seed, narrow(topics, wants("a", 5), wants("b", 1)), topics)
		w.run(20 * time.Second)
		w.truth[0].Rate *= 3
		require.Greater(t, w.load(), 1.5)
		took := w.timeUntil(func() bool { return w.load() < inBudget })
		t.Log("back in budget after", took)
		assert.LessOrEqual(t, took, 2*time.Second)
		w.run(time.Minute)
		assert.InDelta(t, 0.89, w.load(), 0.04)
		assert.Equal(t, topics[1], w.figure("b"))

		w.truth[0].Rate /= 3
		assert.LessOrEqual(t, w.timeUntil(func() bool { return w.load() > 0.75 }), 6*time.Second)
		w.run(time.Minute)
		assert.InEpsilon(t, 100, w.figure("a").Rate, 0.1)
	})
}

func TestGrownEventsAreNoticed(t *testing.T) {
	topics := []plan.Topic{{Name: "a", Rate: 100, Size: 151}}
	w := newWorld(t, 1, narrow(topics, wants("a", 1)), topics)
	w.run(10 * time.Second)
	w.truth[0].Size, w.truth[0].SizeCV = 600, 1
	assert.LessOrEqual(t, w.timeUntil(func() bool { return w.load() < 1.1 }), 2*time.Second)
	w.run(time.Minute)
	assert.InEpsilon(t, 600, w.figure("a").Size, 0.06)
	assert.InDelta(t, 1, w.figure("a").SizeCV, 0.2)
	assert.InEpsilon(t, 100, w.figure("a").Rate, 0.05)
}

func alarmBesideFlood(t *testing.T, seed uint64) *world {
	topics := []plan.Topic{{Name: "alarm", Rate: 0.1, Size: 151}, {Name: "status", Rate: 4, Size: 51}, {Name: "flood", Rate: 600, Size: 151}}
	w := newWorld(t, seed, narrow(topics, wants("alarm", 5), wants("status", 1), wants("flood", 1)), topics)
	w.run(10 * time.Second)
	return w
}

func TestBurstOnQuietValuableTopicKeepsItsPlace(t *testing.T) {
	seeds(t, 5, func(t *testing.T, seed uint64) {
		w := alarmBesideFlood(t, seed)
		served := func() {
			require.Zero(t, w.plan.Subscriptions[0].Priority)
			require.Zero(t, w.plan.Subscriptions[0].DropRate)
		}
		for range 3 {
			w.truth[0].Rate = 250
			w.run(2*tick, served)
			w.truth[0].Rate = 0.1
			w.run(30*time.Second, served)
		}
		assert.Zero(t, w.replans)
	})
}

func TestBurstThatLastsIsPlannedFor(t *testing.T) {
	for _, rate := range []float64{40, 600} {
		w := alarmBesideFlood(t, 1)
		w.truth[0].Rate = rate
		assert.LessOrEqual(t, w.timeUntil(func() bool { return w.figure("alarm").Rate > rate/2 }).Seconds(), min(3.6, 0.4+200/rate))
	}
}

func TestManySmallRisesAreNoticedTogether(t *testing.T) {
	seeds(t, 1, func(t *testing.T, seed uint64) {
		state := fire(t)
		w := newWorld(t, seed, state, state.Topics)
		w.run(10 * time.Second)
		for i := range w.truth {
			w.truth[i].Rate *= 1.2
		}
		require.Greater(t, w.load(), 1.05)
		took := w.timeUntil(func() bool { return w.load() < inBudget })
		t.Log("back in budget after", took)
		assert.LessOrEqual(t, took, 5*time.Second)
		w.run(90 * time.Second)
		assert.InDelta(t, 0.9, w.load(), 0.04)
	})
}

// rules lists what an enforcer would install: a class and a keep level for each flow.
func rules(p *plan.Plan) map[string]string {
	installed := map[string]string{}
	for _, o := range p.Subscriptions {
		installed[fmt.Sprint(o.Subscriber, "/", o.Flow)] = fmt.Sprintf("%d %.3f", o.Priority, o.DropRate)
	}
	return installed
}

func TestSteadyTrafficLeavesRulesAlone(t *testing.T) {
	for _, shape := range []struct {
		name     string
		flows    int
		declared bool
	}{
		{"gateway, declared", 0, true}, {"gateway, measured", 0, false},
		{"openflow, declared", 7, true}, {"openflow, measured", 7, false},
	} {
		t.Run(shape.name, func(t *testing.T) {
			seeds(t, 1, func(t *testing.T, seed uint64) {
				state := fire(t)
				truth := state.Topics
				state.Policy.Flows, state.Links[0].Priorities = shape.flows, 7
				if !shape.declared {
					state.Topics = nil
				}
				w := newWorld(t, seed, state, truth)
				if !shape.declared {
					w.run(time.Minute) // the figures are still being learnt
				}
				learning := w.replans
				before, current, changes := rules(w.plan), w.plan, 0
				w.run(10*time.Minute, func() {
					if w.plan == current {
						return
					}
					after := rules(w.plan)
					for flow, rule := range after {
						if before[flow] != rule {
							changes++
						}
					}
					before, current = after, w.plan
				})
				perMinute := float64(changes) / float64(len(before)) / 10
				t.Logf("%d plans while learning, then %d; %.2f%% of %d rules a minute; load %.3f",
					learning, w.replans-learning, 100*perMinute, len(before), w.load())
				assert.Less(t, perMinute, 0.01)
				assert.InDelta(t, 0.9, w.load(), 0.03)
				if shape.declared {
					assert.Equal(t, truth, w.Topics())
				}
			})
		})
	}
}

func TestBatchPublishersSettleOnTheirMeanRate(t *testing.T) {
	for _, c := range []struct{ topics, batch, everyTicks int }{{1, 100, 10}, {150, 1, 5}} {
		var truth []plan.Topic
		rate := float64(c.batch) / (float64(c.everyTicks) * tick.Seconds())
		for i := range c.topics {
			truth = append(truth, plan.Topic{Name: fmt.Sprint("sensor/", i), Rate: rate, Size: 151})
		}
		w := newWorld(t, 1, narrow(nil, wants("#", 1)), truth)
		w.arrivals = func(plan.Topic) (float64, bool) {
			if w.ticks%c.everyTicks == 0 {
				return float64(c.batch), true
			}
			return 0, true
		}
		w.run(90 * time.Second)
		w.replans = 0
		w.run(2 * time.Minute)
		assert.Zero(t, w.replans, "%+v", c)
		assert.InEpsilon(t, rate, w.figure("sensor/0").Rate, 0.1, "%+v", c)
	}
}
