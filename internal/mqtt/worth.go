package mqtt

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// rounding lets sums such as 0.1+0.2 meet their budget.
const rounding = 1e-9

// statedWorth reads the user properties of a SUBSCRIBE. It returns nil if none of them is ours.
func statedWorth(properties []message.UserProperty) (*policy.Worth, error) {
	var worth policy.Worth
	seen := map[string]bool{}
	for _, p := range properties {
		var err error
		name, value := strings.ToLower(strings.TrimSpace(p.Name)), strings.TrimSpace(p.Value)
		switch name {
		case "weight":
			worth.Utility.Weight, err = positive(value)
		case "max_rate":
			worth.MaxRate, err = positive(value)
		case "deadline":
			err = worth.Deadline.UnmarshalText([]byte(value))
		case "delivery":
			worth.Delivery = plan.Delivery(strings.ToLower(value))
		default:
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if seen[name] {
			return nil, fmt.Errorf("%s: is given twice", name)
		}
		seen[name] = true
	}
	if len(seen) == 0 {
		return nil, nil
	}
	return &worth, worth.Validate()
}

func positive(text string) (float64, error) {
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || !(number > 0) || math.IsInf(number, 0) {
		return 0, fmt.Errorf("must be a number above 0, such as 2.5, not %.40q", text)
	}
	return number, nil
}

// claimOf is how much of a budget a subscription uses. It may be nil.
func claimOf(sub *route.Subscription) float64 {
	if sub == nil || sub.Worth == nil {
		return 0
	}
	return cmp.Or(sub.Worth.Utility.Weight, 1)
}

func (s *session) addClaim(change float64) {
	if s.claim += change; s.user == "" || change == 0 {
		return
	}
	if s.claimed[s.user] += change; s.claimed[s.user] < rounding {
		delete(s.claimed, s.user)
	}
}

// checkBudget refuses a rise in the weights that the session's user states, beyond its budget.
func (s *session) checkBudget(rise float64) error {
	budget, held := s.access.WeightBudget, s.claim
	if s.user != "" {
		budget, held = s.access.Users[s.user].WeightBudget, s.claimed[s.user]
	}
	if rise > 0 && budget > 0 && held+rise > budget*(1+rounding) {
		return packet.Errorf(packet.QuotaExceeded, "the weights would come to %.6g, and the weight_budget is %g", held+rise, budget)
	}
	return nil
}
