package access

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

func callerWith(t *testing.T, token Token) Caller {
	caller, err := admit(NewGuard(Settings{Tokens: []Token{token}}, DefaultLimits()), "Bearer "+token.Token.Reveal(), home)
	require.NoError(t, err)
	return caller
}

func crew(t *testing.T) Caller {
	grant := token("crew", Subscriber, "crew-*")
	grant.Topics, grant.WeightBudget, grant.FloorBudget, grant.Links = []string{"building/#"}, new(10.0), 1.5, []string{"spare"}
	return callerWith(t, grant)
}

func asking(id string, subscriptions ...plan.Subscription) wire.Intent {
	return wire.Intent{Subscriber: id, Subscriptions: subscriptions}
}

func weighing(weight float64) plan.Subscription {
	return plan.Subscription{Topic: "building/smoke", Utility: plan.Utility{Weight: weight}}
}

func TestCheckIntent(t *testing.T) {
	steep := plan.Subscription{Topic: "building/a", Utility: plan.Utility{Kind: "piecewise", Points: [][2]float64{{0.01, 1}}}}
	operator := callerWith(t, token("ops", Operator))
	for want, intent := range map[string]wire.Intent{
		"subscriber: ":                 asking("commander"),
		"address: ":                    {Subscriber: "crew-1", Address: home.Next()},
		"link: ":                       {Subscriber: "crew-1", Link: "radio"},
		"subscriptions[1].topic":       asking("crew-1", weighing(1), plan.Subscription{Topic: "+/smoke"}),
		"come to 10.5":                 asking("crew-1", weighing(9.5), weighing(0)),
		"come to 100":                  asking("crew-1", steep),
		"come to 2e+09":                asking("crew-1", weighing(1e9), weighing(-1e9)),
		"come to NaN":                  asking("crew-1", weighing(math.NaN())),
		"come to 1.6":                  asking("crew-1", plan.Subscription{Topic: "building/a", QoS: 2}, plan.Subscription{Topic: "building/b", MinSuccess: 0.6}),
		"a wildcard needs floor_topic": asking("crew-1", plan.Subscription{Topic: "building/#", QoS: 1}),
	} {
		assert.ErrorContains(t, crew(t).CheckIntent(intent), want)
		assert.NoError(t, operator.CheckIntent(intent))
	}
	allowed := asking("crew-1", weighing(9), plan.Subscription{Topic: "building/door", QoS: 1})
	allowed.Address, allowed.Link = home, "spare"
	assert.NoError(t, crew(t).CheckIntent(allowed))
	assert.Error(t, callerWith(t, token("crew-1", Gateway)).CheckIntent(allowed))
}

func TestATokensDefaultsAreNarrow(t *testing.T) {
	caller := callerWith(t, token("phone", Subscriber))
	assert.NoError(t, caller.CheckIntent(asking("phone", weighing(100))))
	assert.ErrorContains(t, caller.CheckIntent(asking("phone", weighing(101))), "weight_budget of 100")
	assert.ErrorContains(t, caller.CheckIntent(asking("phone", plan.Subscription{Topic: "a", QoS: 1})), "floor_budget of 0")
	assert.Error(t, caller.CheckID("phone2"))
	assert.Error(t, caller.CheckLink("radio"))
}

func TestFloorTopics(t *testing.T) {
	grant := token("phone", Subscriber)
	grant.FloorBudget, grant.FloorTopics = 1, []string{"+/alarm"}
	caller := callerWith(t, grant)
	assert.NoError(t, caller.CheckIntent(asking("phone", plan.Subscription{Topic: "+/alarm", QoS: 1})))
	assert.ErrorContains(t, caller.CheckIntent(asking("phone", plan.Subscription{Topic: "hall/video", QoS: 1})), "only within")
}

func TestAGatewayOwnsOnlyItsLinks(t *testing.T) {
	grant := token("edge", Gateway)
	assert.NoError(t, callerWith(t, grant).CheckLink("any"))
	grant.Links = []string{"radio"}
	assert.NoError(t, callerWith(t, grant).CheckLink("radio"))
	assert.Error(t, callerWith(t, grant).CheckLink("satellite"))
}

// The budget must follow the planner's own curves.
func TestNoCurveIsWorthMoreThanItIsCharged(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		utility := plan.Utility{
			Kind:   rapid.SampledFrom([]string{"log", "linear", "alpha-fair", "piecewise"}).Draw(t, "kind"),
			Weight: rapid.Float64Range(0.01, 100).Draw(t, "weight"),
		}
		switch utility.Kind {
		case "alpha-fair":
			utility.Alpha = rapid.Float64Range(0, 20).Draw(t, "alpha")
		case "piecewise":
			utility.Points = [][2]float64{{0, 0}, {rapid.Float64Range(1e-6, 1).Draw(t, "knee"), rapid.Float64Range(0.01, 1e6).Draw(t, "top")}}
		}
		share := rapid.Float64Range(1e-9, 1).Draw(t, "share")
		require.LessOrEqual(t, utility.Value(share), worthOf(utility)*share*(1+1e-6))
	})
}

func TestOneBudgetForAllOfATokensIDs(t *testing.T) {
	caller := crew(t)
	rapid.Check(t, func(t *rapid.T) {
		var ledger Ledger
		held, ids := map[string]int{}, rapid.SampledFrom([]string{"crew-1", "crew-2", "crew-3"})
		t.Repeat(map[string]func(*rapid.T){
			"post": func(t *rapid.T) {
				id, tenths := ids.Draw(t, "id"), rapid.IntRange(1, 100).Draw(t, "tenths")
				intent, total := asking(id, weighing(float64(tenths)/10)), tenths-held[id]
				for _, other := range held {
					total += other
				}
				require.Equal(t, total <= 100, ledger.Check(caller, intent) == nil)
				if total <= 100 {
					ledger.Record(caller.Name, intent)
					held[id] = tenths
				}
			},
			"an operator takes over": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				ledger.Record("ops", asking(id, weighing(1000)))
				delete(held, id)
			},
			"withdraw": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				ledger.Remove(id)
				delete(held, id)
			},
		})
	})
}
