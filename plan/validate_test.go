package plan_test

import (
	"math"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func TestValidateNamesTheField(t *testing.T) {
	require.NoError(t, twoSites().Validate())
	curve := func(u plan.Utility) func(*plan.State) {
		return func(s *plan.State) { s.Subscribers[0].Subscriptions[2].Utility = u }
	}
	piecewise := func(points ...[2]float64) func(*plan.State) {
		return curve(plan.Utility{Kind: "piecewise", Points: points})
	}
	const utility = "subscribers[0].subscriptions[2].utility."
	for want, spoil := range map[string]func(*plan.State){
		"links[0].bandwidth: is required":            func(s *plan.State) { s.Links[0].Bandwidth = 0 },
		"links[1].name: \"radio\" is already":        func(s *plan.State) { s.Links[1].Name = "radio" },
		"links[0].headroom: must be a share":         func(s *plan.State) { s.Links[0].Headroom = &plan.Headroom{Share: 10} },
		"links[0].loss: must be a share":             func(s *plan.State) { s.Links[0].Loss = 1 },
		"links[0].overhead: must be from 0 to below": func(s *plan.State) { s.Links[0].MTU = 40 },
		"links[0].switch.dpid: must be":              func(s *plan.State) { s.Links[0].Switch = &plan.SwitchPort{DPID: "s1", Port: 1} },
		"links[1].broker: there is no broker":        func(s *plan.State) { s.Links[1].Broker = "cloud" },
		"links[1].parent: there is no link":          func(s *plan.State) { s.Links[1].Parent = "fibre" },
		"links[1].parent: \"radio\" leads back":      func(s *plan.State) { s.Links[1].Parent, s.Links[1].Name, s.Links[0].Name = "radio", "radio", "other" },
		"links[0].parent: \"b\" leads back":          func(s *plan.State) { s.Links[0].Parent, s.Links[1].Name, s.Links[1].Parent = "b", "b", "radio" },
		"links[9].parent: links nest at most 8 deep": func(s *plan.State) {
			for i := 1; i <= 8; i++ {
				s.Links = append(s.Links, plan.Link{Name: strconv.Itoa(i), Bandwidth: 1000, Parent: s.Links[i].Name})
			}
		},
		"rules[0].delivery: must be one of":         func(s *plan.State) { s.Rules = []plan.Rule{{Topic: "a", Delivery: "newest"}} },
		"rules[0].max_rate: must be from":           func(s *plan.State) { s.Rules = []plan.Rule{{Topic: "a", MaxRate: -1}} },
		"brokers[1].forwarding.delay: cannot be":    func(s *plan.State) { s.Brokers[1].Forwarding.Delay = -1 },
		"policy.priority: must be one of":           func(s *plan.State) { s.Policy.Priority = "best" },
		"topics[1].rate: must be from 0":            func(s *plan.State) { s.Topics[1].Rate = math.NaN() },
		"topics[1].name: a topic name cannot":       func(s *plan.State) { s.Topics[1].Name = "a/#" },
		"rules[0].topic: the wildcard #":            func(s *plan.State) { s.Rules = []plan.Rule{{Topic: "#/a"}} },
		"subscribers[1].id: \"ann\" is already":     func(s *plan.State) { s.Subscribers[1].ID = "ann" },
		"subscribers[1].id: cannot contain control": func(s *plan.State) { s.Subscribers[1].ID = "a\nb" },
		"subscribers[1].id: is at most 128":         func(s *plan.State) { s.Subscribers[1].ID = strings.Repeat("x", 129) },
		"subscribers[1].link: there is no link":     func(s *plan.State) { s.Subscribers[1].Link = "fibre" },
		"subscribers[1].link: there are 2 links":    func(s *plan.State) { s.Subscribers[1].Link = "" },
		"subscribers[0].ports[1]: must be from 1":   func(s *plan.State) { s.Subscribers[0].Ports = []uint16{7, 0} },
		"subscribers[0].ports[1]: \"7\" is already": func(s *plan.State) { s.Subscribers[0].Ports = []uint16{7, 7} },
		"subscribers[1].ports: \"192.0.2.1:7\" is already in subscribers[0]": func(s *plan.State) {
			for i := range s.Subscribers {
				s.Subscribers[i].Address, s.Subscribers[i].Ports = netip.MustParseAddr("192.0.2.1"), []uint16{7}
			}
		},
		"subscribers[0].subscriptions[1].topic: \"a/#\" is already in subscriptions[0]": func(s *plan.State) { s.Subscribers[0].Subscriptions[1].Topic = "a/#" },
		"subscribers[0].subscriptions[1].min_success: must be":                          func(s *plan.State) { s.Subscribers[0].Subscriptions[1].MinSuccess = 90 },

		utility + "weight: must be":                      curve(plan.Utility{Weight: -1}),
		utility + "kind: must be one of":                 curve(plan.Utility{Kind: "step"}),
		utility + "alpha: applies only":                  curve(plan.Utility{Alpha: 2}),
		utility + "alpha: is -1, and below 0 the curve":  curve(plan.Utility{Kind: "alpha-fair", Alpha: -1}),
		utility + "points: a piecewise curve needs":      piecewise(),
		utility + "points[1]: the curve is not concave":  piecewise([2]float64{0.5, 0.1}, [2]float64{1, 1}),
		utility + "points[1]: the value falls":           piecewise([2]float64{0.5, 1}, [2]float64{1, 0.5}),
		utility + "points[1]: shares must rise":          piecewise([2]float64{0.5, 1}, [2]float64{0.5, 2}),
		utility + "points[0]: a share of 0 must be":      piecewise([2]float64{0, 1}),
		utility + "points: the curve never rises":        piecewise([2]float64{1, 0}),
		utility + "points[0]: the share must be from 0 ": piecewise([2]float64{50, 1}),
	} {
		state := twoSites()
		spoil(&state)
		var problem *plan.FieldError
		require.ErrorAs(t, state.Validate(), &problem, want)
		assert.True(t, strings.HasPrefix(problem.Error(), want), "got %q, want %q", problem, want)
	}
}

func TestOneIntentHasPathsOfItsOwnAndBoundedErrors(t *testing.T) {
	err := plan.Subscriber{ID: "any text ✓", Subscriptions: make([]plan.Subscription, 1000)}.Validate()
	require.Error(t, err)
	lines := strings.Split(err.Error(), "\n")
	assert.Equal(t, "subscriptions[0].topic: a topic cannot be empty", lines[0])
	assert.Len(t, lines, 20)
}

func TestLinkOf(t *testing.T) {
	subnet := func(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }
	state := plan.State{Links: []plan.Link{{Name: "site", Subnets: subnet("10.0.0.0/8")}, {Name: "floor", Subnets: subnet("10.1.0.0/16")}, {Name: "rest"}}}
	linkOf := func(name, address string) int {
		parsed, _ := netip.ParseAddr(address)
		if index, ok := state.LinkOf(plan.Subscriber{Link: name, Address: parsed}); ok {
			return index
		}
		return -1
	}
	assert.Equal(t, []int{0, 1, 1, 2, 0, -1, -1},
		[]int{linkOf("", "10.2.0.1"), linkOf("", "10.1.0.1"), linkOf("", "::ffff:10.1.0.1"), linkOf("", "::1"), linkOf("site", "::1"), linkOf("other", ""), linkOf("", "")})
	state.Links = append(state.Links, plan.Link{Name: "uplink"})
	assert.Equal(t, -1, linkOf("", "::1"), "two links with no subnets")
	state.Links[2].Parent = "uplink"
	assert.Equal(t, []int{2, 3}, []int{linkOf("", "::1"), linkOf("uplink", "::1")}, "a parent holds only those who name it")
	state.Links = state.Links[:1]
	assert.Equal(t, []int{0, -1}, []int{linkOf("", ""), linkOf("", "192.0.2.1")})
}

func TestRuleForTakesTheFirstThatCovers(t *testing.T) {
	state := plan.State{Rules: []plan.Rule{{Topic: "a/+/alarm", Utility: plan.Utility{Weight: 50}, MinSuccess: 1}, {Topic: "a/#", Utility: plan.Utility{Weight: 2}}}}
	assert.Equal(t, plan.Subscription{Topic: "a/1/alarm", Utility: plan.Utility{Weight: 50}, MinSuccess: 1}, state.RuleFor("a/1/alarm"))
	assert.InDelta(t, 2, state.RuleFor("a/1/+").Utility.Weight, 0)
	assert.Equal(t, plan.Subscription{Topic: "#"}, state.RuleFor("#"))
}
