package plan_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/plan"
)

var (
	priorities = []plan.PriorityPolicy{plan.PriorityNone, plan.PriorityRandom, plan.PriorityGreedy, plan.PriorityCluster, plan.PriorityDeadline}
	shedders   = []plan.DropPolicy{plan.DropOptimized, plan.DropFlat, plan.DropLinear, plan.DropExponential}
)

// dice draws small random states. Wild ones take numbers from the edges of what is valid.
type dice struct {
	*rand.Rand
	wild bool
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d dice) number(least, most float64, edges ...float64) float64 {
	if d.wild && d.IntN(3) == 0 {
		return pick(d, edges...)
	}
	return least * math.Pow(most/least, d.Float64())
}

func (d dice) sometimes(value float64) float64 { return pick(d, 0, 0, 0, value) }

func (d dice) path(levels ...string) string {
	parts := []string{pick(d, append(levels, "$s")...)}
	for range d.IntN(3) {
		parts = append(parts, pick(d, levels...))
	}
	if end := slices.Index(parts, "#"); end >= 0 {
		parts = parts[:end+1]
	}
	return strings.Join(parts, "/")
}

func (d dice) utility() plan.Utility {
	u := plan.Utility{Kind: pick(d, "", "log", "log", "linear", "alpha-fair", "piecewise"), Weight: d.number(0.1, 50, 1e-9, 1e9)}
	switch u.Kind {
	case "alpha-fair":
		u.Alpha = d.number(0.2, 5, 0, 1, 20)
	case "piecewise":
		u.Points = [][2]float64{{0.25, 1}, {pick(d, 0.6, 1), 1 + d.Float64()}}
	}
	return u
}

func (d dice) state() plan.State {
	state := plan.State{Policy: plan.Policy{Flows: d.IntN(5), Priority: pick(d, priorities...), Arrivals: pick(d, plan.ArrivalsBatched, "")}}
	for i := range 1 + d.IntN(2) {
		state.Links = append(state.Links, plan.Link{
			Name: fmt.Sprint("link", i), Bandwidth: plan.Bandwidth(d.number(1e4, 2e6, 1, 1e15)), Priorities: 1 + d.IntN(8),
			Headroom: &plan.Headroom{Share: d.number(0.01, 0.5, 0, 0.999)}, Loss: d.sometimes(d.number(0.01, 0.3, 0.999999)), Overhead: new(pick(d, 0, 49)),
		})
	}
	if d.wild && d.IntN(2) == 0 {
		hop := &plan.Hop{Bandwidth: plan.Bandwidth(d.number(1e5, 1e7, 0, 1)), Loss: d.sometimes(0.5)}
		state.Brokers = []plan.Broker{{Name: "a", MatchRate: d.number(100, 1e4, 0, 1e-3), Forwarding: hop}, {Name: "b", SendRate: d.number(100, 1e4, 0, 1e-3), Publishers: hop}}
		state.Links[0].Broker, state.Links[0].LookupRate = "b", d.number(100, 1e4, 0, 1e-3)
	}
	for range 14 {
		t := plan.Topic{Name: d.path("a", "b", "c"), Rate: d.number(0.5, 50, 0, 1e-300, 1e-8, 1e12), Size: d.number(10, 3000, 0, 1e-300, 1<<28), SizeCV: d.sometimes(d.number(0.1, 2, 1e-200, 1000))}
		if !slices.ContainsFunc(state.Topics, func(other plan.Topic) bool { return other.Name == t.Name }) {
			state.Topics = append(state.Topics, t)
		}
	}
	deadlines := d.IntN(2) == 0
	for i := range d.IntN(6) {
		subscriber := plan.Subscriber{ID: fmt.Sprint("s", i), Link: pick(d, state.Links...).Name, Ports: []uint16{1, 2, 3}[:d.IntN(4)]}
		for range d.IntN(10) {
			asked := plan.Subscription{Topic: pick(d, d.path("a", "b", "c", "+", "#"), pick(d, state.Topics...).Name), Utility: d.utility()}
			asked.MinSuccess, asked.QoS = d.sometimes(d.sometimes(d.number(0.1, 1, 1, 1e-300))), int(d.sometimes(d.sometimes(1)))
			if deadlines && d.IntN(4) > 0 {
				asked.Deadline = plan.Duration(d.number(1e6, 1e10, 1, 9e18))
			}
			if !slices.ContainsFunc(subscriber.Subscriptions, func(other plan.Subscription) bool { return other.Topic == asked.Topic }) {
				subscriber.Subscriptions = append(subscriber.Subscriptions, asked)
			}
		}
		state.Subscribers = append(state.Subscribers, subscriber)
	}
	return state
}

func forSeeds(t *testing.T, wild bool, check func(t *testing.T, d dice)) {
	for seed := range shortOrLong[uint64](200, 20_000) {
		func() {
			defer func() {
				if t.Failed() {
					t.Log("seed", seed)
				}
			}()
			check(t, dice{rand.New(rand.NewPCG(seed, 0)), wild})
		}()
	}
}

func TestEveryPolicyLandsOnTheBudgetAndNoneBeatsOptimized(t *testing.T) {
	forSeeds(t, false, func(t *testing.T, d dice) {
		state := d.state()
		var optimum float64
		for _, drop := range shedders {
			state.Policy.Drop = drop
			p := compute(t, state)
			for i, link := range p.Links {
				require.InDelta(t, min(link.OfferedLoad, 1-state.Links[i].Headroom.Share), link.Load, 1e-9, drop)
			}
			if drop == plan.DropOptimized {
				optimum = p.DeliveredUtility
			}
			require.LessOrEqual(t, p.DeliveredUtility, optimum*(1+1e-6), drop)
		}
	})
}

func TestPlansAreSoundForAnyValidState(t *testing.T) {
	forSeeds(t, true, func(t *testing.T, d dice) {
		state, options := d.state(), plan.Options{Levels: pick(d, 0, 63, 4)}
		state.Policy.Drop, state.Links[0].Headroom.Auto = pick(d, append(shedders, plan.DropNone)...), d.IntN(3) == 0
		before := marshal(t, state)
		p, err := plan.Compute(state, options)
		require.NoError(t, err)
		again, err := plan.Compute(state, options)
		require.NoError(t, err)
		require.Equal(t, marshal(t, p), marshal(t, again)) // which also refuses NaN and infinities
		require.Equal(t, before, marshal(t, state))
		require.NotContains(t, strings.Join(p.Warnings, ""), "NaN")
		require.LessOrEqual(t, p.Utility, p.MaxUtility*(1+1e-9))
		for _, link := range p.Links {
			if state.Policy.Drop != plan.DropNone {
				require.LessOrEqual(t, link.Load, 1-link.Headroom+1e-9+1e-15*link.OfferedLoad)
			}
		}
		outcomes := p.Subscriptions
		for _, subscriber := range state.Subscribers {
			checkSubscriber(t, state, options, p, subscriber, outcomes[:len(subscriber.Subscriptions)])
			outcomes = outcomes[len(subscriber.Subscriptions):]
		}
	})
}

func checkSubscriber(t *testing.T, state plan.State, options plan.Options, p *plan.Plan, subscriber plan.Subscriber, outcomes []plan.Outcome) {
	classes, drops := map[int]int{}, map[int]float64{}
	for i, out := range outcomes {
		asked := subscriber.Subscriptions[i]
		require.Equal(t, asked.Topic, out.Topic)
		require.True(t, out.DropRate >= 0 && out.DropRate <= 1 && out.SuccessRate >= 0 && out.SuccessRate <= 1-out.DropRate+1e-12, "%+v", out)
		require.True(t, out.DelayMS == nil || *out.DelayMS >= 0)
		require.Equal(t, asked.Deadline > 0, out.OnTimeRate != nil)
		require.True(t, out.OnTimeRate == nil || *out.OnTimeRate >= 0 && *out.OnTimeRate <= out.SuccessRate)
		require.NotEmpty(t, out.Reason)
		level := out.DropRate * float64(options.Levels)
		require.InDelta(t, math.Round(level), level, 1e-9)
		if out.SuccessRate < asked.MinSuccess-1e-9 {
			require.Contains(t, strings.Join(p.Warnings, ""), "gave way")
		}
		if state.Policy.Flows > 0 {
			require.Less(t, out.Flow, state.Policy.Flows)
			require.True(t, len(subscriber.Ports) == 0 || out.Flow < len(subscriber.Ports))
		}
		if class, seen := classes[out.Flow]; seen {
			require.Equal(t, class, out.Priority)
		}
		classes[out.Flow] = out.Priority
		if out.QoS > 0 {
			require.Zero(t, out.DropRate)
			continue
		}
		if drop, seen := drops[out.Flow]; seen {
			require.InDelta(t, drop, out.DropRate, 0)
		}
		drops[out.Flow] = out.DropRate
	}
	for flow := range len(classes) {
		require.Contains(t, classes, flow, "flows are numbered without gaps")
	}
}

func marshal(t *testing.T, value any) string {
	data, err := json.Marshal(value)
	require.NoError(t, err)
	return string(data)
}

// The planner works on filters; this follows each topic instead.
func TestEachEventCountsOnceForTheNarrowestFilter(t *testing.T) {
	forSeeds(t, false, func(t *testing.T, d dice) {
		state := d.state()
		state.Policy.Flows = 0
		outcomes := compute(t, state).Subscriptions
		for _, subscriber := range state.Subscribers {
			var planned, wanted float64
			for i, asked := range subscriber.Subscriptions {
				var sure, possible float64
				for _, published := range state.Topics {
					rivals := slices.DeleteFunc(slices.Clone(subscriber.Subscriptions), func(s plan.Subscription) bool { return !topic.Covers(s.Topic, published.Name) })
					if i == 0 && len(rivals) > 0 {
						wanted += published.Rate
					}
					if !topic.Covers(asked.Topic, published.Name) {
						continue
					}
					rivals = slices.DeleteFunc(rivals, func(s plan.Subscription) bool { return s.Topic == asked.Topic })
					if !slices.ContainsFunc(rivals, func(s plan.Subscription) bool {
						return topic.Covers(asked.Topic, s.Topic) && !topic.Covers(s.Topic, asked.Topic)
					}) {
						possible += published.Rate
					}
					if !slices.ContainsFunc(rivals, func(s plan.Subscription) bool {
						return !topic.Covers(s.Topic, asked.Topic) || topic.Covers(asked.Topic, s.Topic)
					}) {
						sure += published.Rate
					}
				}
				require.True(t, outcomes[i].Rate >= sure-1e-9 && outcomes[i].Rate <= possible+1e-9, "%s has %g, not %g to %g", asked.Topic, outcomes[i].Rate, sure, possible)
				planned += outcomes[i].Rate
			}
			require.InDelta(t, wanted, planned, 1e-9)
			outcomes = outcomes[len(subscriber.Subscriptions):]
		}
	})
}

func TestAdmittedFloorsAreHonoured(t *testing.T) {
	refused := 0
	forSeeds(t, false, func(t *testing.T, d dice) {
		state, options := d.state(), plan.Options{Levels: pick(d, 0, 63)}
		if d.IntN(2) == 0 {
			state = d.nest(state)
		}
		candidates := state.Subscribers
		state.Subscribers, state.Policy.Drop, state.Links[0].Headroom.Auto = nil, pick(d, append(shedders, plan.DropAdaptive)...), d.IntN(2) == 0
		for _, candidate := range candidates {
			for i := range candidate.Subscriptions {
				candidate.Subscriptions[i].QoS = 0 // a granted QoS could meet a floor that was refused
			}
		}
		gaveWay := func(subscribers ...plan.Subscriber) bool {
			trial := state
			trial.Subscribers = subscribers
			p, err := plan.Compute(trial, options)
			require.NoError(t, err)
			return strings.Contains(strings.Join(p.Warnings, ""), "gave way")
		}
		var admitted []plan.Subscriber
		for i, verdict := range plan.Admit(state, candidates, options) {
			require.Equal(t, verdict != nil, gaveWay(append(admitted, candidates[i])...), "%v", verdict)
			if verdict == nil {
				admitted = append(admitted, candidates[i])
			} else {
				refused++
			}
		}
	})
	require.Greater(t, refused, 5)
}
