package plan_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

const millisecond = plan.Duration(time.Millisecond)

// narrow is a link that sends 1,000 events a second, and topics named for their share of it.
func narrow(subscriptions ...plan.Subscription) plan.State {
	state := plan.State{
		Links:       []plan.Link{{Name: "radio", Bandwidth: 800_000, Overhead: new(0)}},
		Subscribers: []plan.Subscriber{{ID: "ann", Subscriptions: subscriptions}},
	}
	for _, percent := range []int{0, 10, 20, 50, 60, 100, 200} {
		state.Topics = append(state.Topics, plan.Topic{Name: fmt.Sprint("load/", percent), Rate: 10 * float64(percent), Size: 100})
	}
	return state
}

func worth(filter string, weight float64) plan.Subscription {
	return plan.Subscription{Topic: filter, Utility: plan.Utility{Weight: weight}}
}

func successes(p *plan.Plan) (rates []float64) {
	for _, out := range p.Subscriptions {
		rates = append(rates, out.SuccessRate)
	}
	return rates
}

func TestOneQueueHasTheTextbookDelay(t *testing.T) {
	state := narrow(plan.Subscription{Topic: "load/50", Deadline: 3 * millisecond})
	assert.InDelta(t, 1.5, *compute(t, state).Subscriptions[0].DelayMS, 1e-9, "M/D/1")

	state.Topics[3].SizeCV = 1
	out := compute(t, state).Subscriptions[0]
	assert.InDelta(t, 2, *out.DelayMS, 1e-9, "M/M/1")
	assert.InDelta(t, 1-math.Exp(-1.5), *out.OnTimeRate, 0.005)

	state.Topics = state.Topics[3:4] // the others would load the broker
	state.Brokers = []plan.Broker{{Name: "b", MatchRate: 1500, SendRate: 2500, Publishers: &plan.Hop{Delay: 7 * millisecond}}}
	state.Links[0].LookupRate, state.Links[0].Delay = 4500, 10*millisecond
	assert.InDelta(t, 7+1+0.5+0.25+2+10, *compute(t, state).Subscriptions[0].DelayMS, 1e-9, "the sum of Eq. 10")
}

func TestLargeEventCountsAsSeveralPackets(t *testing.T) {
	state := narrow(worth("load/10", 1))
	state.Links[0].Overhead, state.Links[0].MTU, state.Links[0].Loss = new(10), 50, 0.1
	p := compute(t, state)
	assert.InDelta(t, 0.13, p.Links[0].OfferedLoad, 1e-12, "100 bytes and three headers")
	assert.InDelta(t, 0.9*0.9*0.9, p.Subscriptions[0].SuccessRate, 1e-12)
}

func TestQuietValuableTopicRanksHighAndKeepsAll(t *testing.T) {
	for _, priority := range []plan.PriorityPolicy{plan.PriorityGreedy, plan.PriorityCluster, plan.PriorityDeadline} {
		for _, filter := range []string{"load/0", "never/seen", "never/#"} {
			flood := worth("load/200", 50)
			flood.Deadline = 20 * millisecond
			state := narrow(flood, worth("load/20", 50), worth(filter, 5))
			state.Policy.Priority = priority
			alarm := compute(t, state).Subscriptions[2]
			assert.Zero(t, alarm.Priority, "%s under %s", filter, priority)
			assert.InDelta(t, 1, alarm.SuccessRate, 0)
			assert.Less(t, *alarm.DelayMS, 20.0)
		}
	}
}

func TestSubscriberBehindNoLinkGetsEverything(t *testing.T) {
	state := narrow(worth("load/200", 1), plan.Subscription{Topic: "load/100", QoS: 1, MinSuccess: 1, Deadline: 1})
	state.Links = nil
	p := compute(t, state)
	assert.Equal(t, []float64{1, 1}, successes(p))
	assert.Equal(t, p.MaxUtility, p.Utility)
	assert.Empty(t, p.Warnings)
	assert.Empty(t, p.Subscriptions[1].Link)
	assert.Zero(t, *p.Subscriptions[1].DelayMS)
	assert.Equal(t, 1, p.Subscriptions[1].QoS)
}

func TestOverlapCountsOnceOnlyOnOneConnection(t *testing.T) {
	state := narrow(worth("load/#", 1), worth("load/10", 9))
	assert.InDelta(t, 4.4, compute(t, state).Links[0].OfferedLoad, 1e-9)
	state.Policy.Flows = 2
	assert.InDelta(t, 4.5, compute(t, state).Links[0].OfferedLoad, 1e-9)
	state.Subscribers[0].Ports = []uint16{20001}
	p := compute(t, state)
	assert.InDelta(t, 4.4, p.Links[0].OfferedLoad, 1e-9)
	assert.InDeltaSlice(t, []float64{0.9 / 4.4, 0.9 / 4.4}, successes(p), 1e-9)
}

func TestUtilityKindsShapeTheShares(t *testing.T) {
	for name, c := range map[string]struct {
		first, second plan.Utility
		want          []float64
	}{
		"log":        {plan.Utility{Weight: 1.2}, plan.Utility{}, []float64{1.2*2.9/2.2 - 1, 2.9/2.2 - 1}},
		"linear":     {plan.Utility{Kind: "linear", Weight: 1.2}, plan.Utility{Kind: "linear"}, []float64{0.9, 0}},
		"linear tie": {plan.Utility{Kind: "linear"}, plan.Utility{Kind: "linear"}, []float64{0.45, 0.45}},
		"alpha-fair": {plan.Utility{Kind: "alpha-fair", Alpha: 2, Weight: 1.44}, plan.Utility{Kind: "alpha-fair", Alpha: 2}, []float64{1.2*2.9/2.2 - 1, 2.9/2.2 - 1}},
		"piecewise":  {plan.Utility{Kind: "piecewise", Points: [][2]float64{{0.2, 5}}}, plan.Utility{}, []float64{0.2, 0.7}},
	} {
		state := narrow(plan.Subscription{Topic: "load/100", Utility: c.first})
		state.Subscribers = append(state.Subscribers, plan.Subscriber{ID: "bob", Subscriptions: []plan.Subscription{{Topic: "load/100", Utility: c.second}}})
		assert.InDeltaSlice(t, c.want, successes(compute(t, state)), 1e-6, name)
	}
}

func TestQoSIsNeverShedAndYieldsWhereItDoesNotFit(t *testing.T) {
	state := narrow(plan.Subscription{Topic: "load/50", QoS: 1}, plan.Subscription{Topic: "load/60", QoS: 2}, worth("load/20", 1))
	state.Policy.Flows = 1
	p := compute(t, state)
	assert.InDeltaSlice(t, []float64{1, 0.5, 0.5}, successes(p), 1e-9)
	assert.Equal(t, []int{1, 0}, []int{p.Subscriptions[0].QoS, p.Subscriptions[1].QoS})
	assert.InDelta(t, 0.5, p.Links[0].FloorLoad, 1e-9)
	assert.Contains(t, p.Subscriptions[1].Reason, "granted QoS 0")
}

func TestFloorsComeFirstAndGiveWayInOrderOfValue(t *testing.T) {
	cheap, dear := worth("load/50", 1), worth("load/60", 5)
	cheap.MinSuccess, dear.MinSuccess = 0.6, 0.5
	state := narrow(cheap, dear, worth("load/100", 1000))
	for _, drop := range shedders {
		state.Policy.Drop = drop
		p := compute(t, state)
		assert.GreaterOrEqual(t, p.Subscriptions[0].SuccessRate, 0.6, drop)
		assert.Empty(t, p.Warnings)
	}
	state.Links[0].Bandwidth /= 2
	p := compute(t, state)
	assert.InDeltaSlice(t, []float64{0.3, 0.5, 0}, successes(p), 1e-9)
	assert.Equal(t, []string{`on link "radio", floors (min_success) gave way: "load/50" of "ann" gets 0.3, not 0.6`}, p.Warnings)
	assert.Contains(t, p.Subscriptions[0].Reason, "short of its min_success of 0.6")
	assert.Contains(t, p.Subscriptions[2].Reason, "floors and QoS hold the whole budget")
}

func TestAdmit(t *testing.T) {
	asking := func(id, filter string, floor float64) plan.Subscriber {
		return plan.Subscriber{ID: id, Subscriptions: []plan.Subscription{worth("load/200", 1), {Topic: filter, MinSuccess: floor}}}
	}
	state := narrow()
	state.Subscribers[0] = asking("ann", "load/60", 1)
	verdicts := plan.Admit(state, []plan.Subscriber{
		asking("bob", "load/50", 0.8), asking("bob", "load/50", 0.6), asking("eve", "load/10", 0.5), asking("ann", "load/60", 0), asking("eve", "load/10", 0.5),
	}, plan.Options{})
	assert.EqualError(t, verdicts[0],
		`subscriptions[1].min_success: 0.8 cannot be met: that takes 40% of link "radio", and 30% is left for floors; at most 0.6 is possible`)
	assert.ErrorContains(t, verdicts[2], "at most 0 is possible")
	assert.Equal(t, []error{nil, nil, nil}, []error{verdicts[1], verdicts[3], verdicts[4]})

	state.Links[0].Bandwidth /= 4
	assert.NoError(t, plan.Admit(state, state.Subscribers, plan.Options{})[0], "an intent that stands may be posted again")

	state = narrow()
	state.Links[0].Loss = 0.2
	assert.ErrorContains(t, plan.Admit(state, []plan.Subscriber{asking("bob", "load/10", 0.9)}, plan.Options{})[0], "20% of its events are lost on the way; at most 0.8")
}

func TestDeadlinePolicy(t *testing.T) {
	urgent, patient, hopeless := worth("load/20", 1), worth("load/60", 30), worth("load/10", 1)
	urgent.Deadline, patient.Deadline, hopeless.Deadline = 4*millisecond, 500*millisecond, millisecond/2
	p := compute(t, narrow(patient, hopeless, urgent))
	assert.Equal(t, []int{1, 2, 0}, []int{p.Subscriptions[0].Priority, p.Subscriptions[1].Priority, p.Subscriptions[2].Priority})
	assert.Greater(t, *p.Subscriptions[2].OnTimeRate, 0.99)
	assert.Equal(t, "Class 0 for its deadline of 4ms and its value per bit; not shed, as the link has room.", p.Subscriptions[2].Reason)
	assert.Zero(t, *p.Subscriptions[1].OnTimeRate)
	assert.Contains(t, p.Subscriptions[1].Reason, "even an empty link would miss its deadline")

	// A cheap flood does not go first merely because its deadline is a little tighter.
	flood, alarm := worth("load/60", 0.1), worth("load/20", 100)
	flood.Deadline, alarm.Deadline = 3*millisecond, 4*millisecond
	assert.Zero(t, compute(t, narrow(flood, alarm)).Subscriptions[1].Priority)

	state := scenario(t, "fire.json")
	byDefault := compute(t, state)
	state.Policy.Priority = plan.PriorityGreedy
	assert.Equal(t, compute(t, state), byDefault, "with no deadlines it is greedy")
}

func TestAutomaticHeadroomIsAsGoodAsAnyFixedOne(t *testing.T) {
	tight := func(deadline plan.Duration) plan.State {
		return narrow(plan.Subscription{Topic: "load/100", Deadline: deadline}, plan.Subscription{Topic: "load/60", Deadline: 2 * deadline})
	}
	for i, state := range []plan.State{scenario(t, "fire-deadlines.json"), tight(2 * millisecond), tight(5 * millisecond), tight(30 * millisecond)} {
		for _, policy := range []plan.Policy{{}, {Priority: plan.PriorityGreedy}, {Priority: plan.PriorityNone}, {Arrivals: plan.ArrivalsBatched}} {
			state.Policy, state.Links[0].Headroom = policy, &plan.Headroom{Auto: true}
			auto := compute(t, state)
			require.LessOrEqual(t, auto.Links[0].Load, 0.99+1e-9)
			for _, share := range []float64{0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4} {
				state.Links[0].Headroom = &plan.Headroom{Share: share}
				assert.GreaterOrEqual(t, auto.Utility, 0.99*compute(t, state).Utility, "state %d, %+v: chose %g over %g", i, policy, auto.Links[0].Headroom, share)
			}
		}
	}
}

func TestShortBufferIsWarnedOfAndAvoided(t *testing.T) {
	state := narrow(worth("load/200", 1))
	state.Links[0].Buffer, state.Links[0].Headroom = 10, &plan.Headroom{Share: 0.01}
	assert.Contains(t, compute(t, state).Warnings[0], "short buffer")
	state.Links[0].Headroom = &plan.Headroom{Auto: true}
	assert.Empty(t, compute(t, state).Warnings)

	state = crowd(t, 100, 100)
	state.Links[0].Buffer, state.Policy.Arrivals = 30, plan.ArrivalsBatched
	assert.Contains(t, compute(t, state).Warnings[0], "at once, and its buffer holds 30")
}

func TestSharedTopicsAreWarnedOfUnlessBatched(t *testing.T) {
	state := scenario(t, "fire.json")
	independent := compute(t, state)
	require.Len(t, independent.Warnings, 1)
	assert.Contains(t, independent.Warnings[0], "policy.arrivals")
	state.Policy.Arrivals = plan.ArrivalsBatched
	batched := compute(t, state)
	assert.Empty(t, batched.Warnings)
	for i, class := range batched.Links[0].Classes {
		assert.InDelta(t, *class.DelayMS, *independent.Links[0].Classes[i].BatchedDelayMS, 1e-9)
	}
}

func TestRoundedPlansUseTheBudgetAndAreStable(t *testing.T) {
	state := crowd(t, 300, 7)
	rounded := func() *plan.Plan {
		p, err := plan.Compute(state, plan.Options{Levels: 63})
		require.NoError(t, err)
		return p
	}
	before := rounded()
	assert.InDelta(t, 0.89999, before.Links[0].Load, 0.00001)
	assert.Greater(t, before.Utility, 0.9999*compute(t, state).Utility)
	for range 10 {
		state.Links[0].Bandwidth *= 1.0001
		after, moved := rounded(), 0
		for i, out := range after.Subscriptions {
			if was := before.Subscriptions[i]; out.Priority != was.Priority || out.DropRate != was.DropRate || out.Flow != was.Flow {
				moved++
			}
		}
		assert.Less(t, moved, len(after.Subscriptions)/100)
		before = after
	}
}
