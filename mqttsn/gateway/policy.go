package gateway

import "github.com/priodex/priodex/policy"

// What a gateway is told and what it reports is defined in package [policy].
type (
	// Policy is [policy.Policy].
	Policy = policy.Policy
	// Marking is [policy.Marking].
	Marking = policy.Marking
	// Link is [policy.Link].
	Link = policy.Link
	// Flow is [policy.Flow].
	Flow = policy.Flow
	// Treatment is [policy.Treatment].
	Treatment = policy.Treatment
	// FilterTreatment is [policy.FilterTreatment].
	FilterTreatment = policy.FilterTreatment
	// Traffic is [policy.Traffic].
	Traffic = policy.Traffic
	// Stats is [policy.Stats].
	Stats = policy.Stats
	// CheckStats is [policy.CheckStats].
	CheckStats = policy.CheckStats
	// TopicStats is [policy.TopicStats].
	TopicStats = policy.TopicStats
	// LinkStats is [policy.LinkStats].
	LinkStats = policy.LinkStats
	// ClassStats is [policy.ClassStats].
	ClassStats = policy.ClassStats
	// Session is [policy.Session].
	Session = policy.Session
	// Subscription is [policy.Subscription].
	Subscription = policy.Subscription
)

// The constants of package [policy].
const (
	Levels      = policy.Levels
	MarkClass   = policy.MarkClass
	MarkTicket  = policy.MarkTicket
	MarkNothing = policy.MarkNothing
)
