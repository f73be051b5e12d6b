package access

import (
	"fmt"

	"github.com/priodex/priodex/internal/base/topic"
)

// User is the account of an MQTT client.
type User struct {
	Name     string `json:"name"`
	Password Secret `json:"password"`
	// Read and Write are the filters within which it is sent events and may
	// publish. The default is every topic, and an empty list permits nothing.
	Read  []string `json:"read,omitzero"`
	Write []string `json:"write,omitzero"`
	// WeightBudget bounds the summed weights that the subscriptions of all its sessions state.
	WeightBudget *float64 `json:"weight_budget,omitempty"`
}

// Budget returns the user's weight budget, or the default.
func (u User) Budget() float64 {
	if u.WeightBudget == nil {
		return defaultWeightBudget
	}
	return *u.WeightBudget
}

// AnonymousWeightBudget is that of each MQTT session while there are no users. It is 0, for
// no bound, if the API has no tokens either, since anybody may then post any intent.
func (s Settings) AnonymousWeightBudget() float64 {
	if len(s.Tokens) == 0 {
		return 0
	}
	return defaultWeightBudget
}

func (s Settings) validateUsers(found *problems) {
	names := map[string]bool{}
	for i, user := range s.BrokerUsers {
		path := fmt.Sprintf("access.broker_users[%d]", i)
		if user.Name == "" || names[user.Name] {
			found.add(path+".name", "each user needs a name of its own")
		}
		if names[user.Name] = true; user.Password.Reveal() == "" {
			found.add(path+".password", "a user needs a password")
		}
		found.addFilters(path+".read", user.Read)
		found.addFilters(path+".write", user.Write)
		if !(user.Budget() > 0) {
			found.add(path+".weight_budget", "must be above 0")
		}
	}
}

func (p *problems) addFilters(path string, filters []string) {
	for i, filter := range filters {
		if err := topic.CheckFilter(filter); err != nil {
			p.add(fmt.Sprintf("%s[%d]", path, i), "%v", err)
		}
	}
}
