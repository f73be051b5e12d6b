package coordinator

import (
	"context"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
	"github.com/priodex/priodex/sdn"
)

// reservedHeadroom is the part of a link's headroom that recovery leaves free.
// At the default headroom recovery then adds at most 4 points to a load of 0.9,
// and so about 5% to the top class's wait.
const reservedHeadroom = 0.6

// enforce hands the whole plan to the switches and the embedded gateway.
// Standalone gateways fetch theirs from the view.
func (c *Coordinator) enforce(v *View, planned time.Time) error {
	if c.config.Switches != nil {
		c.config.Switches.Apply(v.switchTarget())
		select {
		case c.applied <- planned:
		default: // an earlier plan is being timed
		}
	}
	if err := c.config.Gateway.Apply(v.gatewayPolicy(embedded)); err != nil {
		return err
	}
	if c.config.Switches == nil && c.config.EnforcementTook != nil {
		c.config.EnforcementTook(time.Since(planned))
	}
	return nil
}

func (c *Coordinator) timeSwitches(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case planned := <-c.applied:
			if c.config.Switches.Confirm(ctx) == nil {
				c.config.EnforcementTook(time.Since(planned))
			}
		}
	}
}

// Confirm waits until a view's plan, or a later one, is in force at the
// switches and, if subscriber is not empty, at its gateway. Its error says what is awaited.
func (c *Coordinator) Confirm(ctx context.Context, v *View, subscriber string) error {
	if m, err := v.member(subscriber); err == nil && m.gateway != embedded {
		if err := c.acks.await(ctx, m.gateway, v.Version); err != nil {
			return err
		}
	}
	if c.config.Switches == nil {
		return nil
	}
	return c.config.Switches.Confirm(ctx)
}

func (v *View) switchTarget() sdn.Target {
	var ports []uint16
	for _, g := range v.gateways {
		ports = append(ports, g.Port)
	}
	slices.Sort(ports)
	target := sdn.NewTarget(v.state, v.Plan, slices.Compact(ports)...)

	var flows map[netip.AddrPort]int
	for at, m := range v.members {
		if !m.plain.IsValid() || v.outcomes[at][0].Link == "" {
			continue
		}
		if flows == nil {
			flows = make(map[netip.AddrPort]int, len(target.Flows))
			for i, flow := range target.Flows {
				flows[flow.Client] = i
			}
		}
		i, known := flows[m.plain]
		if !known { // the gateway sheds for it, so the switch only queues
			first := v.outcomes[at][0]
			i, flows[m.plain] = len(target.Flows), len(target.Flows)
			target.Flows = append(target.Flows, sdn.Flow{Link: first.Link, Client: m.plain, Class: first.Priority, Share: 1})
		}
		for _, o := range v.outcomes[at] {
			target.Flows[i].Carry(o)
		}
	}
	return target
}

func (v *View) gatewayPolicy(name string) policy.Policy {
	var p policy.Policy
	if v.openFlow() {
		p.Marking = policy.MarkNothing
		if v.File.Enforcement.WithDefaults().Drop == sdn.DropTicket {
			p.Marking = policy.MarkTicket
		}
	}
	// Every gateway gets every link, so that a client who strays to the wrong one is still paced.
	for i, link := range v.state.Links {
		p.Links = append(p.Links, gatewayLink(link.WithDefaults(), v.Plan.Links[i]))
	}
	for _, t := range v.state.Topics {
		p.Topics = append(p.Topics, policy.Traffic{Name: t.Name, Rate: t.Rate, Size: t.Size})
	}
	flows := map[netip.AddrPort]int{}
	for at, m := range v.members {
		if m.gateway != name || len(v.outcomes[at]) == 0 || v.outcomes[at][0].Link == "" {
			continue
		}
		for _, flow := range v.gatewayFlows(at) {
			if i, shared := flows[flow.Client]; shared { // subscriptions beyond an intent, on its connection
				p.Flows[i].Filters = slices.Concat(p.Flows[i].Filters, flow.Filters)
				continue
			}
			flows[flow.Client] = len(p.Flows)
			p.Flows = append(p.Flows, flow)
		}
	}
	return p
}

func gatewayLink(link plan.Link, planned plan.LinkPlan) policy.Link {
	bandwidth := float64(link.Bandwidth)
	return policy.Link{
		Name: link.Name, Bandwidth: bandwidth, Overhead: *link.Overhead, Buffer: link.Buffer,
		Classes: link.Priorities, Subnets: link.Subnets, DefaultClass: link.Priorities - 1,
		ReliableBudget: bandwidth * max(0, 1-planned.Headroom-planned.FloorLoad),
		RecoveryBudget: bandwidth * max(0, 1-planned.Load-reservedHeadroom*planned.Headroom),
	}
}

// gatewayFlows returns the treatment of each of a member's connections.
func (v *View) gatewayFlows(at int) []policy.Flow {
	s, m, outcomes := v.state.Subscribers[at], v.members[at], v.outcomes[at]
	filters := make([]policy.FilterTreatment, len(outcomes))
	lowest := 0
	for i, o := range outcomes {
		filters[i] = policy.FilterTreatment{Filter: o.Topic, Treatment: policy.Treatment{
			Class: o.Priority, Keep: int(math.Round((1 - o.DropRate) * policy.Levels)), Downgrade: s.Subscriptions[i].QoS > o.QoS,
		}}
		lowest = max(lowest, o.Priority)
	}
	// A filter that the plan has yet to see goes unshed, behind the member's others.
	whole := policy.Flow{
		Subscriber: s.ID, Link: outcomes[0].Link, Treatment: policy.Treatment{Class: lowest, Keep: policy.Levels}, Filters: filters,
	}
	if m.plain.IsValid() {
		whole.Client = m.plain
		return []policy.Flow{whole}
	}
	if !s.Address.IsValid() {
		return nil
	}
	var flows []policy.Flow
	needed := portsNeeded(v.state.Policy, len(outcomes))
	for i, port := range s.Ports {
		if i >= needed && !slices.Contains(m.spare, port) {
			continue
		}
		flow := whole
		flow.Client = netip.AddrPortFrom(s.Address, port)
		if v.openFlow() && i < needed {
			flow.Treatment, flow.Filters = switchedTreatment(i, outcomes, filters)
		}
		flows = append(flows, flow)
	}
	return flows
}

// switchedTreatment mirrors what a switch does to one connection, whichever
// filters it carries at the moment, so that the gateway knows which events are
// meant to arrive.
func switchedTreatment(flow int, outcomes []plan.Outcome, filters []policy.FilterTreatment) (policy.Treatment, []policy.FilterTreatment) {
	treatment := policy.Treatment{Keep: policy.Levels}
	var downgraded []policy.FilterTreatment
	for i, filter := range filters {
		if outcomes[i].Flow != flow {
			continue
		}
		treatment.Class, treatment.Keep = filter.Class, min(treatment.Keep, filter.Keep)
		if filter.Downgrade {
			downgraded = append(downgraded, filter)
		}
	}
	return treatment, downgraded
}
