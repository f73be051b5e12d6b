// Package sim is a seeded discrete-event simulator of a pub/sub network:
// first-in-first-out stages that feed links with priority classes and finite
// buffers. It shares no formula with package queueing, and so can check it.
//
// A network that is adaptive, or has nested links, a latest subscription or a
// rate limit, runs on the gateway's own scheduler, which sends each event whole.
//
// Times are in seconds. Memory does not grow with the length of a run.
package sim

import "github.com/priodex/priodex/queueing"

// Network is what is simulated. Its indexes must be in range.
type Network struct {
	// Queues is the number of first-in-first-out queues that hops refer to.
	Queues        int
	Links         []Link
	Topics        []Topic
	Subscriptions []Subscription
	// Batched copies each publication for all its subscriptions at one instant.
	// Otherwise every subscription has streams of its own, which meet the
	// topics' load on the way to the broker but do not add to it.
	Batched bool
	// Tickets, when above 0, has each topic of each subscription step through
	// that many tickets, and keeps an event whose ticket is within the kept
	// share. With 0, shedding is random.
	Tickets int
	// Adaptive has the scheduler choose events by their worth, and disregard classes and kept shares.
	Adaptive bool
}

// Link sends one packet at a time, the highest class first.
type Link struct {
	// Classes is at most 64.
	Classes int
	// Buffer bounds the waiting packets. When it is full, an event evicts the
	// newest of the lowest class below its own, or else is lost.
	Buffer int
	// Delay is the propagation time.
	Delay float64
	// Parent, if set, is the link that this one's events cross first. It has as many classes.
	Parent *int
	// Bandwidth, in bit/s, is needed by the scheduler, which leaves the share Headroom of it free.
	Bandwidth, Headroom float64
}

// Hop is a passage through a first-in-first-out queue, which holds at most 10,000 events.
type Hop struct {
	Queue   int
	Service queueing.Service
	Kind    HopKind
	// Loss is the probability that an event is lost after it is served, and Delay the propagation time.
	Loss, Delay float64
}

// HopKind says what decides the varying part of a hop's service time.
type HopKind int

// The kinds of hop.
const (
	// Transmit takes time in proportion to the event's size.
	Transmit HopKind = iota
	// Process takes an exponential time.
	Process
	// ProcessPackets takes an exponential time for each packet that the event makes on its link.
	ProcessPackets
)

// Topic is a source of publications.
type Topic struct {
	Rate float64
	// Periodic spaces events evenly, from a random start. Otherwise they are Poisson.
	Periodic bool
	// SizeCV shapes the gamma distribution of sizes: 0 is fixed and 1 exponential.
	SizeCV float64
	// Route leads through the topic's own broker, and each branch from there through a subscribers' broker.
	Route    []Hop
	Branches []Branch
}

// Branch is the way of a topic to the subscribers of one broker.
type Branch struct {
	Route  []Hop
	Copies []Copy
}

// Copy is the part of a subscription that one topic makes up.
type Copy struct {
	Subscription int
	// Service is an event's time on the link, and Loss the probability that the link corrupts it.
	Service queueing.Service
	Loss    float64
}

// Subscription is the treatment of some copies, and the unit of measurement.
type Subscription struct {
	// Route leads from the broker to the link.
	Route       []Hop
	Link, Class int
	// Keep is the share that is not shed.
	Keep float64
	// Deadline is 0 where no event is late.
	Deadline float64

	// The rest is for the scheduler. Subscriptions with the same Receiver share a bounded backlog.
	Receiver int
	// Latest has a newer event replace a waiting one, and All has events wait in order.
	Latest, All bool
	// MaxRate, if set, is the most events a second for each topic. Keep is a share of those.
	MaxRate float64
	// Weight, Curve and Floor rank an adaptive subscription's topics. Curve gives the slope of its utility.
	Weight, Floor float64
	Curve         interface{ Slope(share float64) float64 }
}
