package messaging

import (
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/policy"
)

// ApplyRules is for a gateway with no coordinator. Its MQTT connections find their own rates, and need only the worth.
func (m *Messaging) ApplyRules(file *config.File) error {
	var p policy.Policy
	for _, rule := range file.Rules {
		worth := policy.Worth{Utility: rule.Utility, Deadline: rule.Deadline, Delivery: rule.Delivery, MaxRate: rule.MaxRate}
		p.Rules = append(p.Rules, policy.Rule{Filter: rule.Topic, Worth: worth})
	}
	return m.Hub.Apply(p)
}
