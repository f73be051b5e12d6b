package plan_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/plan"
)

func TestAMistypedFilterIsWarnedOfWithTheNearestTopic(t *testing.T) {
	warnings := func(filter string, rules ...plan.Rule) []string {
		state := narrow(worth(filter, 1))
		state.Rules = rules
		state.Topics = append(state.Topics, plan.Topic{Name: "building/smoke", Rate: 4, Size: 110}, plan.Topic{Name: "deck/a/door"})
		return compute(t, state).Warnings
	}
	for _, filter := range []string{
		"Building/smoke", "building/smoke ", " building/smoke", "/building/smoke", "building/smoke/", `building\smoke`, "building/smoke\u200b",
		"building/smok", "building/smoek", "bulding/smoke", "building.smoke", "Building/#", "biulding/+", "+/Smoke", "building/*",
	} {
		if got := warnings(filter); assert.Len(t, got, 1, filter) {
			assert.Contains(t, got[0], `of "ann" is near "building/smoke"`)
		}
	}
	for _, filter := range []string{"building/smoke", "building/#", "deck/#", "deck/b/door", "load/30", "garden/rain", "garden/#"} {
		assert.Empty(t, warnings(filter), filter)
	}
	assert.Contains(t, warnings("load/10", plan.Rule{Topic: "load/#"}, plan.Rule{Topic: "Building/#"})[0], `"Building/#" of rules[1] is near`)
}
