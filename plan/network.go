package plan

import (
	"cmp"
	"math"
)

// network is a state with its names resolved: what planning, admission and simulation start from.
type network struct {
	State
	*catalog
	space *workspace
	// receivers lists the subscribers behind each link, and last those behind none.
	receivers [][]receiver
	// parents and children run parallel to receivers. A link with no parent has -1.
	parents  []int
	children [][]int
	// classes is, for a link with no parent, the fewest priorities of any link inside it, itself included.
	classes               []int
	demands               []demand
	upstream              *upstream
	anyFloor, anyWantsAll bool
	// defaultDrop is set when the state names no drop policy.
	defaultDrop bool
	// slots finds a filter in the table of the link being worked on. It is all 0 between links.
	slots []int32
}

// receiver is a subscriber while it is being planned.
type receiver struct {
	*Subscriber
	// demands are in the order of its subscriptions, and first is the place of the first in the plan.
	demands []demand
	first   int
	// link is the innermost that it is behind.
	link int
	// maxFlows is 0 where each subscription is planned alone.
	maxFlows int
	// passage leads through its queue in the broker and the switch's lookup.
	passage passage
}

// demand is a subscription while it is being planned.
type demand struct {
	*Subscription
	// corrections take out the events that count for another of the subscriber's subscriptions.
	corrections *[]term
	traffic     *traffic
	// on is the link that it is measured for, and below is its copy on the next link inside. Only copies have a hop.
	on    *linkDemand
	below *demand
	hop   *hop
	// passed and passedLoad are the shares of its events and its load that max_rate lets through.
	// Every other share is one of these events.
	passed, passedLoad float64
	// worth is the utility of all its events, and density that for each byte per second (Eq. 20).
	worth, density float64
	// load is what it offers the link. survival is the share that arrives when none is shed.
	load, survival float64
	// slack is what its deadline leaves for waiting at the link, in seconds.
	slack  float64
	filter filterID
	flow   int32
	// tier ranks its deadline among those of the link.
	tier uint8
	// reliable is set when its QoS is granted.
	reliable bool
	// isLog, hasFloor and hasDeadline spare the passes over all demands a look at each subscription.
	isLog, hasFloor, hasDeadline bool
}

func newDemand(asked *Subscription, filter filterID) demand {
	d := demand{Subscription: asked, filter: filter, passed: 1, passedLoad: 1, isLog: asked.Utility.isLog(), hasFloor: asked.MinSuccess > 0, hasDeadline: asked.Deadline > 0}
	if d.isLog {
		d.worth = asked.Utility.weight() * math.Ln2
	} else {
		d.worth = asked.Utility.Value(1)
	}
	return d
}

// logWeight is the weight of a log utility.
func (d *demand) logWeight() float64 { return d.worth * math.Log2E }

func (d *demand) utilityAt(share float64) float64 {
	switch {
	case share == 1 || share == 0:
		return share * d.worth
	case d.isLog:
		return d.logWeight() * math.Log(1+share)
	}
	return d.Utility.Value(share)
}

// slope is the derivative of the subscription's utility by its kept share.
func (d *demand) slope(keep float64) float64 {
	if d.isLog {
		return d.logWeight() * d.survival / (1 + d.survival*keep)
	}
	return d.survival * d.Utility.slope(d.survival*keep)
}

func (d *demand) correct(t term) {
	if d.corrections == nil {
		d.corrections = new([]term)
	}
	*d.corrections = append(*d.corrections, t)
}

// eachTerm visits the terms that add up to the demand's traffic.
func (d *demand) eachTerm(visit func(term)) {
	visit(term{d.filter, 1})
	if d.corrections != nil {
		for _, t := range *d.corrections {
			visit(t)
		}
	}
}

func resolve(state State, space *workspace) *network {
	n := &network{State: state, space: space, catalog: newCatalog(state.Topics), receivers: make([][]receiver, len(state.Links)+1)}
	n.Policy, n.defaultDrop = state.Policy.WithDefaults(), state.Policy.Drop == ""
	n.resolveLinks()
	n.demands = reuse(&space.demands, state.countSubscriptions())
	place := n.placer()
	first := 0
	for i := range state.Subscribers {
		s := &state.Subscribers[i]
		r := receiver{Subscriber: s, demands: n.demands[first:][:len(s.Subscriptions)], first: first, maxFlows: state.Policy.Flows}
		first += len(r.demands)
		if s.OneConnection {
			r.maxFlows = 0
		} else if len(s.Ports) > 0 {
			r.maxFlows = min(r.maxFlows, len(s.Ports))
		}
		for j := range r.demands {
			asked := &s.Subscriptions[j]
			r.demands[j] = newDemand(asked, n.intern(asked.Topic))
			n.anyFloor, n.anyWantsAll = n.anyFloor || asked.MinSuccess > 0, n.anyWantsAll || asked.wantsAll()
		}
		if r.maxFlows <= 1 { // several flows are several connections, and each gets its own copy
			n.separate(r.demands)
		}
		link := place(s)
		r.link = link
		if n.receivers[link] == nil {
			n.receivers[link] = make([]receiver, 0, len(state.Subscribers)/max(1, len(state.Links)))
		}
		n.receivers[link] = append(n.receivers[link], r)
	}
	n.match()
	n.slots = make([]int32, n.size())
	n.upstream = newUpstream(n)
	return n
}

// placer returns a faster LinkOf, which gives len(Links) for a subscriber behind no link.
func (s State) placer() func(*Subscriber) int {
	named := make(map[string]int, len(s.Links))
	for i := range s.Links {
		named[s.Links[i].Name] = i
	}
	return func(subscriber *Subscriber) int {
		index, ok := named[subscriber.Link]
		if !ok {
			index, ok = s.LinkOf(*subscriber)
		}
		if !ok {
			return len(s.Links)
		}
		return index
	}
}

func (n *network) resolveLinks() {
	n.parents = append(n.State.parents(), -1)
	n.children, n.classes = make([][]int, len(n.parents)), make([]int, len(n.parents))
	for i := range n.Links {
		if parent := n.parents[i]; parent >= 0 {
			n.children[parent] = append(n.children[parent], i)
		}
		top, own := outermost(n.parents, i), n.Links[i].WithDefaults().Priorities
		n.classes[top] = min(cmp.Or(n.classes[top], own), own)
	}
}

// link returns a link as it is planned. The one past the last stands for
// subscribers behind no link, and is too wide to delay anything.
func (n *network) link(index int) Link {
	if index == len(n.Links) {
		return Link{Bandwidth: 1e45}.WithDefaults()
	}
	link := n.Links[index]
	link.Priorities = n.classes[outermost(n.parents, index)]
	switch auto := link.Headroom != nil && link.Headroom.Auto; {
	case n.Policy.Drop == DropAdaptive && (auto || link.Headroom == nil):
		link.Headroom = &Headroom{Share: adaptiveHeadroom}
	case auto && link.Parent != "": // only the outermost link's headroom is tuned
		link.Headroom = nil
	}
	return link.WithDefaults()
}
