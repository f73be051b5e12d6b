package config

import (
	"cmp"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// LivePolicy fills in what a policy leaves to the place where it is enforced.
func (f *File) LivePolicy(policy plan.Policy) plan.Policy {
	if f.Enforcement.Mode == ModeOpenFlow {
		policy.Flows = cmp.Or(policy.Flows, maxSwitchClasses)
	} else if policy.Priority == "" || policy.Priority == plan.PriorityDeadline {
		// The paper's priority policies mean nothing without its classes and tickets.
		policy.Drop = cmp.Or(policy.Drop, plan.DropAdaptive)
	}
	// A gateway hands the link all the copies of an event at once.
	policy.Arrivals = cmp.Or(policy.Arrivals, plan.ArrivalsBatched)
	return policy
}

// LiveOptions round a plan's rates to those that the enforcer can carry out.
func (f *File) LiveOptions() plan.Options {
	if f.Enforcement.Mode == ModeOpenFlow {
		return plan.Options{Levels: f.Enforcement.Levels(), QoSByWorth: true}
	}
	return plan.Options{Levels: policy.Levels}
}
