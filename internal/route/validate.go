package route

import (
	"errors"
	"fmt"
	"math"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/policy"
)

const (
	maxClasses  = 256
	maxOverhead = 65507
)

// validatePolicy checks all but the flows, of which only those that changed are checked.
func validatePolicy(p policy.Policy) error {
	switch {
	case p.Marking != policy.MarkClass && p.Marking != policy.MarkTicket && p.Marking != policy.MarkNothing:
		return fmt.Errorf("marking: %q is not known", p.Marking)
	case p.Adaptive && p.Marking != policy.MarkClass:
		return fmt.Errorf("adaptive: the gateway cannot choose events while the marking %q leaves that to a switch", p.Marking)
	}
	if err := p.Marks.Validate(); err != nil {
		return fmt.Errorf("marks.%w", err)
	}
	parents := map[string]string{}
	for i, l := range p.Links {
		if err := validateLink(l); err != nil {
			return fmt.Errorf("links[%d].%w", i, err)
		}
		if _, used := parents[l.Name]; used {
			return fmt.Errorf("links[%d].name: %q is used twice", i, l.Name)
		}
		parents[l.Name] = l.Parent
	}
	for i, l := range p.Links {
		for name, depth := l.Parent, 0; name != ""; name, depth = parents[name], depth+1 {
			if _, known := parents[name]; !known {
				return fmt.Errorf("links[%d].parent: there is no link %q", i, name)
			}
			if depth == len(p.Links) {
				return fmt.Errorf("links[%d].parent: the parents of %q go round in a circle", i, l.Name)
			}
		}
	}
	for i, rule := range p.Rules {
		if err := topic.CheckFilter(rule.Filter); err != nil {
			return fmt.Errorf("rules[%d].filter: %w", i, err)
		}
		if err := rule.Validate(); err != nil {
			return fmt.Errorf("rules[%d]: %w", i, err)
		}
	}
	return nil
}

func validateLink(l policy.Link) error {
	switch {
	case !(l.Bandwidth >= 1) || math.IsInf(l.Bandwidth, 0):
		return fmt.Errorf("bandwidth: must be finite and at least 1 bit/s, not %v", l.Bandwidth)
	case !(l.Headroom >= 0 && l.Headroom < 1):
		return fmt.Errorf("headroom: must be from 0 to below 1, not %v", l.Headroom)
	case l.Delay < 0:
		return errors.New("delay: cannot be negative")
	case l.Overhead < 0 || l.Overhead > maxOverhead:
		return fmt.Errorf("overhead: must be from 0 to %d, not %d", maxOverhead, l.Overhead)
	case l.MTU != 0 && l.MTU <= l.Overhead:
		return fmt.Errorf("mtu: must exceed the overhead of %d, unlike %d", l.Overhead, l.MTU)
	case l.Buffer < 1:
		return fmt.Errorf("buffer: must be at least 1, not %d", l.Buffer)
	case l.Classes < 0 || l.Classes > maxClasses:
		return fmt.Errorf("classes: must be at most %d, not %d", maxClasses, l.Classes)
	case l.DefaultClass < 0 || l.DefaultClass >= maxClasses:
		return fmt.Errorf("default_class: must be from 0 to %d, not %d", maxClasses-1, l.DefaultClass)
	case math.IsNaN(l.ReliableBudget + l.RecoveryBudget):
		return errors.New("reliable_budget and recovery_budget: must be numbers")
	}
	return nil
}

func validateTreatment(t policy.Treatment) error {
	switch {
	case t.Class < 0 || t.Class >= maxClasses:
		return fmt.Errorf("class: must be from 0 to %d, not %d", maxClasses-1, t.Class)
	case t.Keep < 0 || t.Keep > policy.Levels:
		return fmt.Errorf("keep: must be from 0 to %d, not %d", policy.Levels, t.Keep)
	case !(t.Floor >= 0 && t.Floor <= 1):
		return fmt.Errorf("floor: must be from 0 to 1, not %v", t.Floor)
	}
	if err := t.Worth.Validate(); err != nil {
		return fmt.Errorf("worth: %w", err)
	}
	return nil
}
