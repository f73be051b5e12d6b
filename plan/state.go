// Package plan decides how a narrow link is shared: which flow, priority class
// and drop rate each subscription gets, and what delay it can expect.
//
// A plan is a pure function of a [State]. The package does no I/O and reads no
// clock, so the service, the simulator and the experiments all get the same answer.
package plan

import (
	"cmp"
	"net/netip"
)

// State is everything that a plan depends on. Its JSON form is the top level
// of the configuration file.
type State struct {
	Links       []Link       `json:"links,omitempty"`
	Policy      Policy       `json:"policy,omitzero"`
	Brokers     []Broker     `json:"brokers,omitempty"`
	Topics      []Topic      `json:"topics,omitempty"`
	Rules       []Rule       `json:"rules,omitempty"`
	Subscribers []Subscriber `json:"subscribers,omitempty"`
}

// Link is a narrow hop whose bandwidth its subscribers share. Fields left
// unset take the values of [Link.WithDefaults].
type Link struct {
	Name      string    `json:"name"`
	Bandwidth Bandwidth `json:"bandwidth"`
	// Parent names the link whose bandwidth this one shares with its siblings.
	Parent string `json:"parent,omitempty"`
	// Headroom is the share of the bandwidth kept free.
	Headroom *Headroom `json:"headroom,omitempty"`
	// Priorities is the number of classes.
	Priorities int `json:"priorities,omitempty" zero:"default"`
	// Overhead is the header bytes added to each packet.
	Overhead *int `json:"overhead,omitempty"`
	// MTU is the most bytes in one packet, Overhead included. A larger event counts as several packets.
	MTU int `json:"mtu,omitempty" zero:"default"`
	// Buffer is the length of the link's queue, in packets.
	Buffer int `json:"buffer,omitempty" zero:"default"`
	// Loss is the packet error rate.
	Loss float64 `json:"loss,omitempty"`
	// Delay is the propagation time.
	Delay Duration `json:"delay,omitempty"`
	// LookupRate is the packets per second that the link's switch classifies. With 0 that takes no time.
	LookupRate float64 `json:"lookup_rate,omitempty"`
	// Broker serves the link's subscribers. The default is the first.
	Broker string `json:"broker,omitempty"`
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
	// OtherShare is the share of the link that the queues guarantee to traffic that is not ours.
	OtherShare float64 `json:"other_share,omitempty" zero:"default"`
	// Headers is the header bytes that an event really has at the queues, from
	// Ethernet to MQTT-SN, where a tunnel makes that more than usual.
	Headers int `json:"headers,omitempty" zero:"default"`
}

// Broker describes the stages before a link. Those left out take no time and lose nothing.
type Broker struct {
	Name string `json:"name"`
	// MatchRate is the publications per second that the broker can route.
	MatchRate float64 `json:"match_rate,omitempty"`
	// SendRate is the events per second that it can hand to one subscriber.
	SendRate float64 `json:"send_rate,omitempty"`
	// Publishers is the hop that its publishers share.
	Publishers *Hop `json:"publishers,omitempty"`
	// Forwarding is the hop on which it sends events to other brokers.
	Forwarding *Hop `json:"forwarding,omitempty"`
}

// Hop is a first-in-first-out network path that no plan manages.
type Hop struct {
	// Bandwidth may be left out for a hop that only delays or loses.
	Bandwidth Bandwidth `json:"bandwidth,omitempty"`
	// Overhead is the header bytes added to each packet, by default those of a [Link].
	Overhead *int `json:"overhead,omitempty"`
	// Loss is the packet error rate.
	Loss float64 `json:"loss,omitempty"`
	// Delay is the propagation time.
	Delay Duration `json:"delay,omitempty"`
}

// Policy chooses the algorithms.
type Policy struct {
	// Flows is the most connections that a subscriber may use. With 0, each
	// subscription is planned alone.
	Flows    int            `json:"flows,omitempty"`
	Priority PriorityPolicy `json:"priority,omitempty"`
	Drop     DropPolicy     `json:"drop,omitempty"`
	// Arrivals says how the copies of one publication reach a link.
	Arrivals Arrivals `json:"arrivals,omitempty"`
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
	// DropAdaptive leaves each choice to the gateway's scheduler, at the moment
	// when the link falls free. The plan's shares are then predictions.
	DropAdaptive DropPolicy = "adaptive"
)

// Arrivals is the model's assumption about topics that several subscribers of a link share.
type Arrivals string

// The assumptions. The default is ArrivalsIndependent.
const (
	// ArrivalsIndependent gives each subscription a Poisson stream of its own, as the paper does.
	ArrivalsIndependent Arrivals = "independent"
	// ArrivalsBatched has all copies of a publication arrive at once, as they do from a fast broker.
	ArrivalsBatched Arrivals = "batched"
)

// Topic is the traffic published under one name.
type Topic struct {
	Name string `json:"name"`
	// Rate is in events per second.
	Rate float64 `json:"rate"`
	// Size is the mean payload in bytes, and SizeCV its coefficient of variation.
	Size   float64 `json:"size"`
	SizeCV float64 `json:"size_cv,omitempty"`
	// Periodic has the simulator space the events evenly. The model takes every topic as Poisson.
	Periodic bool `json:"periodic,omitempty"`
	// Broker is where the topic is published. The default is the first.
	Broker string `json:"broker,omitempty"`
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
	// OneConnection says that a gateway tells the subscriptions apart on a single
	// connection, so that each is planned alone whatever [Policy.Flows] is.
	OneConnection bool `json:"-"`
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
	// QoS 1 and 2 are never shed. Under [DropAdaptive] they wait their turn by worth.
	// Otherwise they are planned as a floor of 1, and get QoS 0 where that does not fit.
	QoS int `json:"qos,omitempty"`
	// Delivery says what happens to events that have to wait.
	Delivery Delivery `json:"delivery,omitempty"`
	// MaxRate, if set, is the most events a second for each topic, even on an idle link.
	MaxRate float64 `json:"max_rate,omitempty" zero:"default"`
}

// Delivery names a way to treat a topic's events when they have to wait.
type Delivery string

// The ways. The default is DeliverySample at QoS 0, and DeliveryAll at QoS 1 and 2.
const (
	// DeliverySample is for streams, of which any share is useful.
	DeliverySample Delivery = "sample"
	// DeliveryLatest is for state: a newer event replaces a waiting one, and the last always arrives.
	DeliveryLatest Delivery = "latest"
	// DeliveryAll sheds nothing. Events wait in order, in a bounded backlog.
	DeliveryAll Delivery = "all"
)

// At returns the delivery that applies at a quality of service.
func (d Delivery) At(qos int) Delivery {
	if qos > 0 {
		return cmp.Or(d, DeliveryAll)
	}
	return cmp.Or(d, DeliverySample)
}

// Rule gives a worth to subscriptions that come with no intent.
type Rule struct {
	// Topic is an MQTT topic filter.
	Topic      string   `json:"topic"`
	Utility    Utility  `json:"utility,omitzero"`
	Deadline   Duration `json:"deadline,omitempty"`
	MinSuccess float64  `json:"min_success,omitempty"`
	// Delivery says what happens to events that have to wait.
	Delivery Delivery `json:"delivery,omitempty"`
	// MaxRate, if set, is the most events a second for each topic, even on an idle link.
	MaxRate float64 `json:"max_rate,omitempty" zero:"default"`
}

const (
	defaultOverhead = 49   // Ethernet 14, IPv4 20, UDP 8, MQTT-SN 7
	defaultMTU      = 1514 // an Ethernet frame
	// adaptiveHeadroom is just enough for a queue beyond the gateway to drain.
	adaptiveHeadroom = 0.01
)

// WithDefaults returns the link with every unset field filled in.
func (l Link) WithDefaults() Link {
	if l.Headroom == nil {
		l.Headroom = &Headroom{Share: 0.1}
	}
	if l.Priorities == 0 {
		l.Priorities = 7
	}
	if l.Overhead == nil {
		l.Overhead = new(defaultOverhead)
	}
	if l.MTU == 0 {
		l.MTU = defaultMTU
	}
	if l.Buffer == 0 {
		l.Buffer = 2000
	}
	return l
}

// WithDefaults returns the policy with every unset choice filled in.
func (p Policy) WithDefaults() Policy {
	p.Priority = cmp.Or(p.Priority, PriorityDeadline)
	p.Drop = cmp.Or(p.Drop, DropOptimized)
	p.Arrivals = cmp.Or(p.Arrivals, ArrivalsIndependent)
	return p
}
