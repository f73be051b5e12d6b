package access

import (
	"cmp"
	"fmt"
	"math"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

// rounding lets sums such as 0.1+0.2 meet their budget.
const rounding = 1e-9

// claim is how much of a token's budgets some subscriptions use.
type claim struct{ weight, floors float64 }

func claimOf(subscriptions []plan.Subscription) claim {
	var sum claim
	for _, s := range subscriptions {
		sum.weight += worthOf(s.Utility)
		sum.floors += floorOf(s)
	}
	return sum
}

func floorOf(s plan.Subscription) float64 {
	if s.QoS > 0 {
		return 1
	}
	return max(s.MinSuccess, 0)
}

// worthOf is the highest price that a utility bids for the link, which is its
// steepest slope, and never less than its weight. Log, linear and alpha-fair
// curves start with the weight as their slope, whatever alpha is.
func worthOf(u plan.Utility) float64 {
	steepest := 1.0
	var previous [2]float64
	for _, point := range u.Points {
		if rise := point[1] - previous[1]; rise > 0 {
			steepest = max(steepest, rise/math.Abs(point[0]-previous[0]))
		}
		previous = point
	}
	return math.Abs(cmp.Or(u.Weight, 1)) * steepest
}

func (c Caller) checkBudgets(asked, held claim) error {
	others := func(amount float64) string {
		if amount <= rounding {
			return ""
		}
		return fmt.Sprintf(", and its other ids hold %.6g", amount)
	}
	if budget := *c.token.WeightBudget; !fits(asked.weight+held.weight, budget) {
		return forbidden("subscriptions", "the weights, each times its curve's steepest slope, come to %.6g; the token %q has a weight_budget of %g%s",
			asked.weight, c.Name, budget, others(held.weight))
	}
	if budget := c.token.FloorBudget; asked.floors > 0 && !fits(asked.floors+held.floors, budget) {
		return forbidden("subscriptions", "the floors, with 1 for each QoS 1 or 2, come to %.6g; the token %q has a floor_budget of %g%s",
			asked.floors, c.Name, budget, others(held.floors))
	}
	return nil
}

func fits(amount, budget float64) bool { return amount <= budget*(1+rounding) }

// Ledger adds up what each token's intents hold, so that a token with several
// ids has one budget. The zero value is empty. It is not for concurrent use.
type Ledger struct {
	intents map[string]entry
	tokens  map[string]account
}

type entry struct {
	token string
	claim
}

type account struct {
	intents int
	claim
}

// Check refuses an intent that would take the caller's token over a budget.
// What the intent replaces is not counted.
func (l *Ledger) Check(caller Caller, intent wire.Intent) error {
	if err := caller.Require(Subscriber); err != nil || caller.Role == Operator {
		return err
	}
	held, asked := l.tokens[caller.Name].claim, claimOf(intent.Subscriptions)
	if old, ok := l.intents[intent.Subscriber]; ok && old.token == caller.Name {
		// When an operator has cut a budget, its holders can still step down to it.
		if asked.weight <= old.weight && asked.floors <= old.floors {
			return nil
		}
		held = claim{held.weight - old.weight, held.floors - old.floors}
	}
	return caller.checkBudgets(asked, held)
}

// Record charges an intent to the named token, in place of the id's earlier one.
func (l *Ledger) Record(token string, intent wire.Intent) {
	l.Remove(intent.Subscriber)
	if token == "" {
		return
	}
	if l.intents == nil {
		l.intents, l.tokens = map[string]entry{}, map[string]account{}
	}
	added := entry{token, claimOf(intent.Subscriptions)}
	l.intents[intent.Subscriber] = added
	l.post(added, 1)
}

// Remove frees what a subscriber's intent held.
func (l *Ledger) Remove(id string) {
	if old, ok := l.intents[id]; ok {
		delete(l.intents, id)
		l.post(old, -1)
	}
}

func (l *Ledger) post(e entry, sign int) {
	a := l.tokens[e.token]
	a.weight += float64(sign) * e.weight
	a.floors += float64(sign) * e.floors
	if a.intents += sign; a.intents == 0 {
		delete(l.tokens, e.token) // and with it the rounding errors
	} else {
		l.tokens[e.token] = a
	}
}
