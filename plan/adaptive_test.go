package plan_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func adaptive(subscriptions ...plan.Subscription) plan.State {
	state := narrow(subscriptions...)
	state.Policy.Drop = plan.DropAdaptive
	return state
}

func with(s plan.Subscription, change func(*plan.Subscription)) plan.Subscription {
	change(&s)
	return s
}

func delivered(s plan.Subscription, how plan.Delivery) plan.Subscription {
	return with(s, func(s *plan.Subscription) { s.Delivery = how })
}

// Each case is worked out by hand, and then run on the real scheduler.
func TestAdaptiveSharesAndReasons(t *testing.T) {
	for name, c := range map[string]struct {
		asked   []plan.Subscription
		want    []float64
		reasons []string
	}{
		"the link fills": {
			[]plan.Subscription{worth("load/200", 1)}, []float64{0.495}, []string{"partly shed"},
		},
		"the highest weight goes first, though it is worth less per bit": {
			[]plan.Subscription{worth("load/60", 2), worth("load/50", 1.9)}, []float64{1, 0.78}, []string{"highest weight", "partly shed"},
		},
		"a highest weight that does not fit competes": {
			[]plan.Subscription{worth("load/200", 2), worth("load/10", 1)}, []float64{0.445, 1}, []string{"partly shed", "worth more per bit"},
		},
		"a floor goes ahead of it": {
			[]plan.Subscription{with(worth("load/60", 100), func(s *plan.Subscription) { s.Deadline = 200 * millisecond }), {Topic: "load/200", MinSuccess: 0.25}}, []float64{0.49 / 0.6, 0.25}, []string{"what floors leave", "min_success of 0.25"},
		},
		"QoS buys no rank": {
			[]plan.Subscription{worth("load/60", 100), {Topic: "load/100", QoS: 1}}, []float64{1, 0.39}, []string{"highest weight", "queued faster"},
		},
		"the worthless is kept from falling silent": {
			[]plan.Subscription{worth("load/200", 100), worth("load/10", 0.01)}, []float64{0.495, 1.0 / 600}, []string{"partly shed", "falling silent"},
		},
		"max_rate holds on an idle link": {
			[]plan.Subscription{{Topic: "load/200", MaxRate: 20}}, []float64{0.01}, []string{"max_rate"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			state := adaptive(c.asked...)
			p := compute(t, state)
			assert.InDeltaSlice(t, c.want, successes(p), 0.0002)
			assert.InDelta(t, 0.01, p.Links[0].Headroom, 0)
			for i, out := range p.Subscriptions {
				assert.Contains(t, out.Reason, c.reasons[i])
				assert.Equal(t, c.asked[i].QoS, out.QoS)
				assert.InDelta(t, c.asked[i].MinSuccess, out.Floor, 1e-12)
			}
			run := simulate(t, state, 150_000)
			for i, out := range run.Subscriptions {
				if out.Backlog == nil { // a backlog's events have no fate yet
					assert.InDelta(t, c.want[i], out.SuccessRate, 0.02, out.Topic)
				}
			}
			assert.InDelta(t, p.Links[0].Load, run.Links[0].Load, 0.01)
		})
	}
}

func TestAWrittenHeadroomHoldsUnderAdaptive(t *testing.T) {
	state := adaptive(worth("load/200", 1))
	state.Links[0].Headroom = &plan.Headroom{Share: 0.2}
	assert.InDelta(t, 0.4, compute(t, state).Subscriptions[0].SuccessRate, 1e-6)
	assert.InDelta(t, 0.8, simulate(t, state, 50_000).Links[0].Load, 0.005)
}

func TestAWildcardIsPredictedAsItsTopicsAre(t *testing.T) {
	for _, topics := range []int{2, 300, 20_000} {
		random := dice{Rand: rand.New(rand.NewPCG(3, 3))}
		wide, named := adaptive(worth("t/#", 2), worth("t/1", 2), worth("load/100", 30)), adaptive(worth("load/100", 30))
		for i := range topics {
			topic := plan.Topic{Name: fmt.Sprint("t/", i), Rate: random.number(10, 10_000) / float64(topics), Size: random.number(20, 1000)}
			wide.Topics = append(wide.Topics, topic)
			named.Subscribers[0].Subscriptions = append(named.Subscribers[0].Subscriptions, worth(topic.Name, 2))
		}
		named.Topics = wide.Topics
		var sent, offered float64
		for _, out := range compute(t, named).Subscriptions[1:] {
			if out.Topic != "t/1" {
				sent, offered = sent+out.Rate*out.SuccessRate, offered+out.Rate
			}
		}
		assert.InDelta(t, sent/offered, compute(t, wide).Subscriptions[0].SuccessRate, 0.003, "%d topics", topics)
	}
}

func TestStalenessIsPredicted(t *testing.T) {
	for _, flood := range []string{"load/0", "load/200", "large"} {
		state := adaptive(delivered(worth("load/10", 1), plan.DeliveryLatest), worth(flood, 2))
		state.Topics = append(state.Topics, plan.Topic{Name: "large", Rate: 40, Size: 5000})
		state.Links[0].Delay = 20 * millisecond
		out := simulate(t, state, 200_000).Subscriptions[0]
		require.NotNil(t, out.StalenessMS)
		assert.InEpsilon(t, *out.StalenessMS, *out.Sample.PredictedStalenessMS, 0.25, flood)
		assert.InEpsilon(t, out.SuccessRate, out.Sample.PredictedSuccessRate, 0.25, flood)
	}
}

func TestBacklogIsPredicted(t *testing.T) {
	state := adaptive(delivered(worth("load/50", 1), plan.DeliveryAll))
	out := simulate(t, state, 200_000).Subscriptions[0]
	assert.InDelta(t, 0.25, *out.Sample.PredictedBacklog, 1e-9, "M/D/1 at load 0.5")
	assert.InDelta(t, 0.25, *out.Backlog, 0.03)

	state.Subscribers[0].Subscriptions[0].Topic = "load/200"
	p := compute(t, state)
	assert.InDelta(t, 2000-990, p.Subscriptions[0].BacklogGrowth, 1e-3)
	assert.Nil(t, p.Subscriptions[0].DelayMS)
	assert.Contains(t, p.Warnings[0], "backlogs grow")
	assert.InEpsilon(t, *p.Subscriptions[0].Backlog, *simulate(t, state, 400_000).Subscriptions[0].Backlog, 0.05)
}

func TestMaxRateFreesTheLinkUnderEveryPolicy(t *testing.T) {
	for _, drop := range append(shedders, plan.DropAdaptive) {
		state := narrow(plan.Subscription{Topic: "load/#", MaxRate: 50})
		state.Policy.Drop = drop
		p := compute(t, state)
		assert.InDelta(t, 0.3, p.Links[0].Load, 1e-9, "six topics at 50 a second")
		assert.InDelta(t, 300.0/4400, p.Subscriptions[0].SuccessRate, 1e-9)
		assert.InDelta(t, p.MaxUtility, p.Utility, 1e-9)
		assert.InDelta(t, 0.3, simulate(t, state, 50_000).Links[0].Load, 0.01)
	}
}

func TestQoSByWorthAppliesOnlyWithNoPolicyNamed(t *testing.T) {
	state := narrow(worth("load/50", 1000), plan.Subscription{Topic: "load/60", QoS: 1}, plan.Subscription{Topic: "load/10", QoS: 2, Utility: plan.Utility{Weight: 5}})
	outcomes := func() []plan.Outcome {
		p, err := plan.Compute(state, plan.Options{QoSByWorth: true})
		require.NoError(t, err)
		return p.Subscriptions
	}
	got := outcomes()
	assert.InDelta(t, 1, got[0].SuccessRate, 1e-9)
	assert.Equal(t, []int{0, 2}, []int{got[1].QoS, got[2].QoS})

	state.Policy.Drop = plan.DropOptimized
	assert.InDelta(t, 0.4, outcomes()[0].SuccessRate, 1e-6)
}

func TestAllIsGrantedAsQoSIsUnderThePapersPolicies(t *testing.T) {
	p := compute(t, narrow(worth("load/100", 50), delivered(worth("load/20", 1), plan.DeliveryAll), delivered(worth("load/200", 1), plan.DeliveryAll)))
	assert.InDeltaSlice(t, []float64{0.7, 1, 0}, successes(p), 1e-6)
	assert.Contains(t, p.Warnings[0], `"load/200" of "ann" is sampled`)
}

func TestNestedAndAdaptivePlansAreSoundForAnyValidState(t *testing.T) {
	forSeeds(t, true, func(t *testing.T, d dice) {
		state, options := d.state(), plan.Options{Levels: pick(d, 0, 63), QoSByWorth: true}
		if d.IntN(2) == 0 {
			state = d.nest(state)
		}
		state.Policy.Drop = pick(d, plan.DropAdaptive, pick(d, append(shedders, "")...))
		for _, subscriber := range state.Subscribers {
			for i := range subscriber.Subscriptions {
				asked := &subscriber.Subscriptions[i]
				asked.Delivery, asked.MaxRate = pick(d, "", plan.DeliveryLatest, plan.DeliveryAll), d.sometimes(d.number(0.1, 100, 1e-6, 1e12))
			}
		}
		p, err := plan.Compute(state, options)
		require.NoError(t, err)
		require.NotContains(t, marshal(t, p), "NaN") // which also refuses NaN and infinities in numbers
		require.LessOrEqual(t, p.Utility, p.MaxUtility*(1+1e-9))
		for _, link := range p.Links {
			require.LessOrEqual(t, link.Load, 1-link.Headroom+1e-8+1e-15*link.OfferedLoad)
		}
		for _, out := range p.Subscriptions {
			require.True(t, out.DropRate >= 0 && out.DropRate <= 1 && out.SuccessRate >= 0 && out.SuccessRate <= 1+1e-12, "%+v", out)
			require.True(t, out.OnTimeRate == nil || *out.OnTimeRate >= 0 && *out.OnTimeRate <= out.SuccessRate+1e-12, "%+v", out)
			require.NotEmpty(t, out.Reason)
		}
	})
}
