package coordinator

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/sdn"
)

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
