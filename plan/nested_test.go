package plan_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

// nest gives a random state more links, in a random tree, and spreads the subscribers over all levels.
func (d dice) nest(state plan.State) plan.State {
	for range 1 + d.IntN(4) {
		child := pick(d, state.Links...)
		child.Parent, child.Name, child.Broker = child.Name, fmt.Sprint("link", len(state.Links)), ""
		child.Bandwidth, child.Priorities = plan.Bandwidth(d.number(1e4, 2e6, 1, 1e15)), 1+d.IntN(8)
		child.Headroom, child.Loss = &plan.Headroom{Share: d.number(0.01, 0.5, 0, 0.999)}, d.sometimes(0.1)
		if d.wild {
			child.Overhead = new(pick(d, 0, 49))
		}
		state.Links = append(state.Links, child)
	}
	for i := range state.Subscribers {
		state.Subscribers[i].Link = pick(d, state.Links...).Name
	}
	return state
}

// crosses reports whether the events for a link cross another.
func crosses(state plan.State, link, other string) bool {
	for _, l := range state.Links {
		if l.Name == link {
			return link == other || crosses(state, l.Parent, other)
		}
	}
	return false
}

func TestEveryPolicyFitsEveryLevel(t *testing.T) {
	forSeeds(t, false, func(t *testing.T, d dice) {
		state, options := d.nest(d.state()), plan.Options{Levels: pick(d, 0, 63)}
		for _, drop := range append(shedders, plan.DropAdaptive) {
			state.Policy.Drop = drop
			p, err := plan.Compute(state, options)
			require.NoError(t, err)
			for i, link := range state.Links {
				var offered, kept float64
				for _, out := range p.Subscriptions {
					if crosses(state, out.Link, link.Name) {
						offered, kept = offered+out.BitRate/float64(link.Bandwidth), kept+(1-out.DropRate)*out.BitRate/float64(link.Bandwidth)
					}
				}
				require.LessOrEqual(t, kept, 1-link.Headroom.Share+1e-9, "%s on %s", drop, link.Name)
				require.LessOrEqual(t, p.Links[i].Load, 1-link.Headroom.Share+1e-9, "%s on %s", drop, link.Name)
				require.InDelta(t, offered, p.Links[i].OfferedLoad, 1e-9*(1+offered))
			}
		}
	})
}

func TestNestedOptimumEqualsAnIndependentSolver(t *testing.T) {
	testenv.NeedPython(t, "cvxopt")
	type problem struct {
		Budget float64      `json:"budget"`
		Flows  [][5]float64 `json:"flows"`
		Inner  [][]float64  `json:"inner"`
	}
	d := dice{Rand: rand.New(rand.NewPCG(2, 2))}
	var problems []problem
	var plans []*plan.Plan
	bothFull := 0
	for range 100 {
		state := plan.State{Links: []plan.Link{{Name: "link0", Bandwidth: plan.Bandwidth(d.number(1e5, 1e6))}}}
		for i := range 4 + d.IntN(10) {
			asked := worth(fmt.Sprint("t", i), d.number(0.1, 5))
			asked.Utility.Kind, asked.Utility.Alpha, asked.MinSuccess = "alpha-fair", pick(d, 1, 1, 1, 0, 0.5, 3), d.sometimes(0.01)
			state.Topics = append(state.Topics, plan.Topic{Name: asked.Topic, Rate: d.number(10, 50), Size: d.number(200, 1000)})
			state.Subscribers = append(state.Subscribers, plan.Subscriber{ID: asked.Topic, Subscriptions: []plan.Subscription{asked}})
		}
		state = d.nest(state)
		for i := range state.Links {
			state.Links[i].Loss, state.Links[i].Bandwidth = 0, max(state.Links[i].Bandwidth, 1e5)
		}
		p := compute(t, state)
		asked := problem{Budget: 0.9}
		for i, out := range p.Subscriptions {
			s := state.Subscribers[i].Subscriptions[0]
			asked.Flows = append(asked.Flows, [5]float64{out.BitRate / p.Links[0].Bandwidth, s.MinSuccess, s.Utility.Weight, 0, s.Utility.Alpha})
		}
		for _, link := range p.Links[1:] {
			row := []float64{1 - link.Headroom}
			for _, out := range p.Subscriptions {
				if row = append(row, 0); crosses(state, out.Link, link.Name) {
					row[len(row)-1] = out.BitRate / link.Bandwidth
				}
			}
			if asked.Inner = append(asked.Inner, row); link.Load > row[0]-1e-6 && p.Links[0].Load > 0.9-1e-6 {
				bothFull++
			}
		}
		problems, plans = append(problems, asked), append(plans, p)
	}
	require.Greater(t, bothFull, 10, "too few problems in which two levels bind")

	solver := exec.Command(testenv.Python, "../droprate/testdata/solve.py")
	solver.Stdin, solver.Stderr = bytes.NewReader([]byte(marshal(t, problems))), os.Stderr
	output, err := solver.Output()
	require.NoError(t, err)
	var solutions []struct{ Kept []float64 }
	require.NoError(t, json.Unmarshal(output, &solutions))
	require.Len(t, solutions, len(plans))
	for i, theirs := range solutions {
		var utility float64
		for j, f := range problems[i].Flows {
			utility += plan.Utility{Kind: "alpha-fair", Weight: f[2], Alpha: f[4]}.Value(theirs.Kept[j])
		}
		require.InEpsilon(t, utility, plans[i].DeliveredUtility, 1e-5, "problem %d", i)
		require.InDeltaSlice(t, theirs.Kept, successes(plans[i]), 0.01, "problem %d", i)
	}
}

// uplink has two radios behind one link that is as wide as each. Ann is on the first, and Bob on the second.
func uplink(ann, bob []plan.Subscription) plan.State {
	state := narrow(ann...)
	state.Links[0].Parent = "uplink"
	state.Links = append(state.Links, state.Links[0], state.Links[0])
	state.Links[1].Name, state.Links[2].Name, state.Links[2].Parent = "other", "uplink", ""
	state.Subscribers[0].Link = "radio"
	state.Subscribers = append(state.Subscribers, plan.Subscriber{ID: "bob", Link: "other", Subscriptions: bob})
	return state
}

func TestClassesCompareAcrossSiblings(t *testing.T) {
	state := uplink([]plan.Subscription{worth("load/10", 1), worth("load/20", 1)}, []plan.Subscription{worth("load/10", 100), worth("load/20", 100)})
	state.Links[1].Priorities = 4
	var classes []int
	for _, out := range compute(t, state).Subscriptions {
		classes = append(classes, out.Priority)
	}
	assert.Equal(t, []int{2, 3, 0, 1}, classes)
}

func TestAParentAddsItsDelayAndLoss(t *testing.T) {
	state := uplink([]plan.Subscription{worth("load/10", 1)}, []plan.Subscription{worth("load/20", 1)})
	state.Links[0].Delay, state.Links[0].Loss = 10*millisecond, 0.1
	state.Links[2].Delay, state.Links[2].Loss = 300*millisecond, 0.2
	p := compute(t, state)
	assert.InDeltaSlice(t, []float64{0.72, 0.8}, successes(p), 1e-9)
	assert.Equal(t, "uplink", p.Links[0].Parent)
	run := simulate(t, state, 100_000)
	for i, want := range []float64{312, 302} {
		assert.InDelta(t, want, *p.Subscriptions[i].DelayMS, 0.5)
		assert.InDelta(t, *p.Subscriptions[i].DelayMS, *run.Subscriptions[i].DelayMS, 0.2)
	}
	assert.InDeltaSlice(t, successes(p), successes(run), 0.01)
	assert.InDelta(t, 0.3, run.Links[2].Load, 0.01)
}

func TestAFloorMustFitEveryLevel(t *testing.T) {
	floored := []plan.Subscription{{Topic: "load/60", MinSuccess: 1}}
	state := uplink(floored, nil)
	bob := plan.Subscriber{ID: "bob", Link: "other", Subscriptions: floored}
	assert.ErrorContains(t, plan.Admit(state, []plan.Subscriber{bob}, plan.Options{})[0], `takes 60% of link "uplink", and 30% is left for floors; at most 0.5 is possible`)
	state.Links[2].Bandwidth *= 2
	assert.NoError(t, plan.Admit(state, []plan.Subscriber{bob}, plan.Options{})[0])
	bob.Link = "radio"
	assert.ErrorContains(t, plan.Admit(state, []plan.Subscriber{bob}, plan.Options{})[0], `link "radio"`)
}

func TestAParentWithLargerHeadersIsWarnedOf(t *testing.T) {
	state := uplink([]plan.Subscription{worth("load/100", 1)}, nil)
	state.Links[2].Overhead = new(100)
	p := compute(t, state)
	assert.InDelta(t, 0.45, p.Subscriptions[0].SuccessRate, 1e-9)
	assert.Contains(t, p.Warnings[0], `more bytes on link "uplink" than on its child "radio"`)
}
