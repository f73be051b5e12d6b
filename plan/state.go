// Package plan decides how a narrow link is shared: which flow, priority class
// and drop rate each subscription gets, and what delay it can expect.
//
// A plan is a pure function of a [State]. The package does no I/O and reads no
// clock, so the service, the simulator and the experiments all get the same answer.
package plan

import "net/netip"

// State is everything that a plan depends on. Its JSON form is the top level
// of the configuration file.
type State struct {
	Links       []Link       `json:"links,omitempty"`
	Policy      Policy       `json:"policy,omitzero"`
	Topics      []Topic      `json:"topics,omitempty"`
	Rules       []Rule       `json:"rules,omitempty"`
	Subscribers []Subscriber `json:"subscribers,omitempty"`
}

// Link is a narrow hop whose bandwidth its subscribers share. Fields left
// unset take the values of [Link.WithDefaults].
type Link struct {
	Name      string    `json:"name"`
	Bandwidth Bandwidth `json:"bandwidth"`
	// Headroom is the share of the bandwidth kept free.
	Headroom *Headroom `json:"headroom,omitempty"`
	// Priorities is the number of classes.
	Priorities int `json:"priorities,omitempty"`
	// Overhead is the header bytes added to each packet.
	Overhead *int `json:"overhead,omitempty"`
	// Buffer is the length of the link's queue, in packets.
	Buffer int `json:"buffer,omitempty"`
	// Loss is the packet error rate.
	Loss float64 `json:"loss,omitempty"`
	// Delay is the propagation time.
	Delay Duration `json:"delay,omitempty"`
	// Subnets say who is behind the link. One link may leave them out, and
	// then holds every address that no other link claims.
	Subnets []netip.Prefix `json:"subnets,omitempty"`
	// Switch is where the link starts, for OpenFlow.
	Switch *SwitchPort `json:"switch,omitempty"`
	// Infer lets the service estimate capacity and loss from subscribers' reports.
	Infer bool `json:"infer,omitempty"`
}

// SwitchPort names a port of an OpenFlow switch.
type SwitchPort struct {
	// DPID is the datapath id, as up to 16 hexadecimal digits.
	DPID string `json:"dpid"`
	Port uint32 `json:"port"`
	// Interface is the narrow interface, when it is on the coordinator's host
	// and the coordinator is to keep its queues in step with the link.
	Interface string `json:"interface,omitempty"`
}

// Policy chooses the algorithms.
type Policy struct {
	// Flows is the most connections that a subscriber may use. With 0, each
	// subscription is planned alone.
	Flows    int            `json:"flows,omitempty"`
	Priority PriorityPolicy `json:"priority,omitempty"`
	Drop     DropPolicy     `json:"drop,omitempty"`
	// Measure, when false, has the service plan from declared figures only.
	Measure *bool `json:"measure,omitempty"`
}

// PriorityPolicy names a way to put flows into classes.
type PriorityPolicy string

// The priority policies. The default is PriorityDeadline.
const (
	PriorityNone     PriorityPolicy = "none"
	PriorityRandom   PriorityPolicy = "random"
	PriorityGreedy   PriorityPolicy = "greedy"
	PriorityCluster  PriorityPolicy = "cluster"
	PriorityDeadline PriorityPolicy = "deadline"
)

// DropPolicy names a way to choose drop rates.
type DropPolicy string

// The drop policies. The default is DropOptimized.
const (
	DropNone        DropPolicy = "none"
	DropFlat        DropPolicy = "flat"
	DropLinear      DropPolicy = "linear"
	DropExponential DropPolicy = "exponential"
	DropOptimized   DropPolicy = "optimized"
)

// Topic is the traffic published under one name.
type Topic struct {
	Name string `json:"name"`
	// Rate is in events per second.
	Rate float64 `json:"rate"`
	// Size is the mean payload in bytes, and SizeCV its coefficient of variation.
	Size   float64 `json:"size"`
	SizeCV float64 `json:"size_cv,omitempty"`
}

// Subscriber is one receiver and what it wants.
type Subscriber struct {
	ID string `json:"id"`
	// Link may be left out when Address or a lone link decides it.
	Link    string     `json:"link,omitempty"`
	Address netip.Addr `json:"address,omitzero"`
	// Ports are the UDP ports that the subscriber holds. When flows are
	// limited, it gets no more flows than it has ports.
	Ports         []uint16       `json:"ports,omitempty"`
	Subscriptions []Subscription `json:"subscriptions"`
}

// Subscription says what the events matching a topic filter are worth.
type Subscription struct {
	// Topic is an MQTT topic filter.
	Topic   string  `json:"topic"`
	Utility Utility `json:"utility,omitzero"`
	// Deadline is the delay after which an event is worth nothing.
	Deadline Duration `json:"deadline,omitempty"`
	// MinSuccess is a floor on the delivered share.
	MinSuccess float64 `json:"min_success,omitempty"`
	// QoS 1 and 2 are never shed: they are planned as a floor of 1, and get
	// QoS 0 where that does not fit.
	QoS int `json:"qos,omitempty"`
}

// Rule gives a worth to subscriptions that come with no intent.
type Rule struct {
	// Topic is an MQTT topic filter.
	Topic      string   `json:"topic"`
	Utility    Utility  `json:"utility,omitzero"`
	Deadline   Duration `json:"deadline,omitempty"`
	MinSuccess float64  `json:"min_success,omitempty"`
}

// Utility is a concave, rising function of the delivered share.
type Utility struct {
	// Kind is "log" (the default), "linear", "alpha-fair" or "piecewise".
	Kind string `json:"kind,omitempty"`
	// Weight scales the curve. The default is 1.
	Weight float64 `json:"weight,omitempty"`
	// Alpha is the fairness exponent of an alpha-fair curve.
	Alpha float64 `json:"alpha,omitempty"`
	// Points are the [share, value] corners of a piecewise-linear curve.
	Points [][2]float64 `json:"points,omitempty"`
}

// WithDefaults returns the link with every unset field filled in.
func (l Link) WithDefaults() Link {
	if l.Headroom == nil {
		l.Headroom = &Headroom{Share: 0.1}
	}
	if l.Priorities == 0 {
		l.Priorities = 7
	}
	if l.Overhead == nil {
		l.Overhead = new(49) // Ethernet 14, IPv4 20, UDP 8, MQTT-SN 7
	}
	if l.Buffer == 0 {
		l.Buffer = 2000
	}
	return l
}
