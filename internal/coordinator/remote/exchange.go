// Package remote lets a standalone gateway follow a coordinator.
//
// The gateway repeats one exchange, PUT /v1/gateways/{name}: it sends its
// counters and the version of the policy that it enforces, and the coordinator
// answers as soon as it has a newer policy, or after a short wait. The next
// request is thus both the next measurement and the acknowledgement.
package remote

import "github.com/priodex/priodex/policy"

// Registration is what a coordinator remembers of a gateway across restarts.
type Registration struct {
	// Address is the host:port that subscribers are told to connect to.
	Address string `json:"address"`
	// Port is the UDP port that the gateway sends from.
	Port uint16 `json:"port"`
	// Links are the links that the gateway owns. With none, it owns every link
	// that no other standalone gateway names.
	Links []string `json:"links,omitempty"`
	// Shedding says that the gateway knows [policy.Flow.Shedding].
	Shedding bool `json:"shedding,omitempty"`
}

// Stamp names one plan. Versions count up within a term, which is one run of one leader.
type Stamp struct {
	Term    string `json:"term"`
	Version uint64 `json:"version"`
}

// Report is the gateway's half of the exchange.
type Report struct {
	Registration
	// Enforcing is the plan whose policy is in force.
	Enforcing Stamp        `json:"enforcing,omitzero"`
	Stats     policy.Stats `json:"stats"`
	// Sessions is left out when it has not changed since the last exchange.
	Sessions *[]policy.Session `json:"sessions,omitempty"`
}

// Answer is the coordinator's half of the exchange.
type Answer struct {
	// Policy is left out when the gateway has it already.
	Policy *policy.Policy `json:"policy,omitempty"`
	Stamp  Stamp          `json:"stamp,omitzero"`
	// NeedSessions asks for the sessions, without which no policy is given.
	NeedSessions bool `json:"need_sessions,omitempty"`
}
