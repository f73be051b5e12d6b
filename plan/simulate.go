package plan

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/priodex/priodex/queueing/sim"
)

// maxStreams bounds the pairs of a subscription and a topic that [Simulate] follows.
const maxStreams = 5_000_000

// Simulate plans a state as [Compute] does, runs the plan in the simulator for
// about the given number of events, and returns it with measured figures in
// place of predicted ones. Each class and subscription gains a [Sample].
//
// With Options.Levels the simulator sheds by tickets, and otherwise at random.
// Under [DropAdaptive] it runs the gateway's own scheduler. Options.Seed decides the run.
func Simulate(ctx context.Context, state State, options Options, events uint64) (*Plan, error) {
	p, err := Compute(state, options)
	if err != nil {
		return nil, err
	}
	n := resolve(state, new(workspace))
	simulated, err := n.forSimulator(p)
	if err != nil {
		return nil, err
	}
	simulated.Tickets = options.Levels
	result, err := sim.Run(ctx, simulated, events, options.Seed)
	if err != nil {
		return nil, err
	}
	n.record(p, simulated, result)
	return p, nil
}

// Each broker has three queues in the simulator. Those of links and subscribers follow.
const (
	publishingQueue = iota
	matchingQueue
	forwardingQueue
	queuesOfBroker
)

func (n *network) forSimulator(p *Plan) (sim.Network, error) {
	s := sim.Network{
		Queues: queuesOfBroker * len(n.Brokers), Batched: n.Policy.Arrivals == ArrivalsBatched, Adaptive: n.Policy.Drop == DropAdaptive,
		Topics: make([]sim.Topic, len(n.Topics)), Subscriptions: make([]sim.Subscription, len(n.demands)),
	}
	// stage is the route through a queue of its own, or no route when the stage takes no time.
	stage := func(rate float64, kind sim.HopKind) []sim.Hop {
		if rate == 0 {
			return nil
		}
		s.Queues++
		return []sim.Hop{{Queue: s.Queues - 1, Service: exponential(rate), Kind: kind}}
	}
	lookups := make([][]sim.Hop, len(n.receivers))
	for i := range n.Links {
		lookups[i] = stage(n.Links[i].LookupRate, sim.ProcessPackets)
	}
	type destination struct {
		topic  filterID
		broker int
	}
	copies, streams := map[destination][]sim.Copy{}, 0
	for index, receivers := range n.receivers {
		link, broker := n.link(index), n.brokerOfLink(index)
		if index == len(n.Links) {
			link.Buffer = math.MaxInt32
		}
		s.Links = append(s.Links, sim.Link{
			Classes: link.Priorities, Buffer: link.Buffer, Delay: link.Delay.Seconds(), Bandwidth: float64(link.Bandwidth),
		})
		if n.parents[index] >= 0 {
			s.Links[index].Parent = &n.parents[index]
		}
		if s.Adaptive && index < len(n.Links) {
			s.Links[index].Headroom = link.Headroom.Share
		}
		lookup, wire := lookups[index], link.wire()
		for at := n.parents[index]; at >= 0; at = n.parents[at] {
			lookup, wire.loss = slices.Concat(lookups[at], lookup), 1-(1-wire.loss)*(1-n.Links[at].Loss)
		}
		for _, r := range receivers {
			route := append(stage(n.upstream.sendRate(broker), sim.Process), lookup...)
			for j := range r.demands {
				d, out := &r.demands[j], &p.Subscriptions[r.first+j]
				s.Subscriptions[r.first+j] = sim.Subscription{
					Route: route, Link: index, Class: out.Priority, Keep: 1 - out.DropRate, Deadline: d.Deadline.Seconds(),
					Receiver: r.first, Latest: d.Delivery == DeliveryLatest, All: out.Backlog != nil, MaxRate: d.MaxRate,
					Weight: d.Utility.weight(), Curve: &d.Utility, Floor: out.Floor,
				}
				for _, id := range n.topicsOf(d) {
					service, to := wire.service(&n.Topics[id]), destination{id, broker}
					copies[to] = append(copies[to], sim.Copy{Subscription: r.first + j, Service: service, Loss: 1 - wire.propagation(service.Packets).share})
					streams++
				}
				if streams > maxStreams {
					return s, fmt.Errorf("the subscriptions match over %d topics in all, which is more than the simulator follows", maxStreams)
				}
			}
		}
	}
	for id := range n.unknown() {
		t, home := &n.Topics[id], n.brokerOf(n.Topics[id].Broker)
		topic := sim.Topic{Rate: t.Rate, Periodic: t.Periodic, SizeCV: t.SizeCV, Route: n.routeTo(t, home, home)}
		for broker := range max(1, len(n.Brokers)) {
			if branch := (sim.Branch{Copies: copies[destination{id, broker}]}); len(branch.Copies) > 0 {
				if broker != home {
					branch.Route = n.routeTo(t, home, broker)
				}
				topic.Branches = append(topic.Branches, branch)
			}
		}
		s.Topics[id] = topic
	}
	return s, nil
}

// routeTo leads through a broker's matching: from the publishers when it is the topic's home, and else from the home.
func (n *network) routeTo(t *Topic, home, broker int) (route []sim.Hop) {
	if len(n.Brokers) == 0 {
		return nil
	}
	hop, queue := n.Brokers[home].Forwarding, forwardingQueue
	if broker == home {
		hop, queue = n.Brokers[home].Publishers, publishingQueue
	}
	if hop != nil {
		service := hop.wire().service(t)
		after := hop.wire().propagation(service.Packets)
		route = append(route, sim.Hop{Queue: queuesOfBroker*home + queue, Service: service, Loss: 1 - after.share, Delay: after.fixed})
	}
	if rate := n.Brokers[broker].MatchRate; rate > 0 {
		route = append(route, sim.Hop{Queue: queuesOfBroker*broker + matchingQueue, Service: exponential(rate), Kind: sim.Process})
	}
	return route
}

// topicsOf lists the topics whose events count for a subscription.
func (c *catalog) topicsOf(d *demand) (topics []filterID) {
	c.eachTopic(d.filter, func(id filterID) { topics = append(topics, id) })
	if d.corrections == nil {
		return topics
	}
	times := map[filterID]float64{}
	d.eachTerm(func(t term) { c.eachTopic(t.filter, func(id filterID) { times[id] += t.sign }) })
	return slices.DeleteFunc(topics, func(id filterID) bool { return times[id] == 0 })
}
