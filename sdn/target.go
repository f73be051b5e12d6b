package sdn

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/plan"
)

// Target is the whole of what the switches are to enforce.
type Target struct {
	Links []Link
	Flows []Flow
	// GatewayPorts are the UDP ports from which gateways send.
	GatewayPorts []uint16
}

// Link says where a narrow link starts and who is behind it.
type Link struct {
	plan.Link
	// DefaultClass carries, unshed, the events for clients that no flow names.
	DefaultClass int
}

// Flow is the treatment of the packets from a gateway to one address and port.
type Flow struct {
	Link   string
	Client netip.AddrPort
	// Class 0 is the highest.
	Class int
	// Share is the part of the flow to keep, from 0 to 1.
	Share float64
	// Reliable says that the flow carries QoS 1 or 2 events. Its packets with
	// ticket 0 then queue in its class, and not ahead of every class.
	Reliable bool
	// BitRate and PacketRate are the planned traffic after shedding, headers
	// included. Only meters use them.
	BitRate, PacketRate float64
}

// Carry adds a subscription's planned traffic to the flow. It leaves Share as it is.
func (f *Flow) Carry(outcome plan.Outcome) {
	f.Reliable = f.Reliable || outcome.QoS > 0
	f.BitRate += outcome.BitRate * (1 - outcome.DropRate)
	f.PacketRate += outcome.Rate * (1 - outcome.DropRate)
}

// NewTarget returns the target that enforces p, the plan of state. Flow i of a
// subscriber goes to its address and its port i; a flow that has no such
// address and port, or no link, is left out. Each link's default class is its lowest.
func NewTarget(state plan.State, p *plan.Plan, gatewayPorts ...uint16) Target {
	target := Target{GatewayPorts: gatewayPorts}
	for _, link := range state.Links {
		target.Links = append(target.Links, Link{Link: link, DefaultClass: link.WithDefaults().Priorities - 1})
	}
	outcomes := p.Subscriptions
	var flows []Flow
	for _, subscriber := range state.Subscribers {
		own := outcomes[:len(subscriber.Subscriptions)]
		outcomes = outcomes[len(own):]
		flows = append(flows[:0], make([]Flow, len(subscriber.Ports))...)
		for _, outcome := range own {
			if !subscriber.Address.IsValid() || outcome.Link == "" || outcome.Flow >= len(flows) {
				continue
			}
			flow := &flows[outcome.Flow]
			if !flow.Client.IsValid() {
				client := netip.AddrPortFrom(subscriber.Address, subscriber.Ports[outcome.Flow])
				*flow = Flow{Link: outcome.Link, Client: client, Class: outcome.Priority, Share: 1}
			}
			flow.Share = min(flow.Share, 1-outcome.DropRate)
			flow.Carry(outcome)
		}
		for _, flow := range flows {
			if flow.Client.IsValid() {
				target.Flows = append(target.Flows, flow)
			}
		}
	}
	return target
}

func (l Link) dpid() (dpid, error) {
	if l.Switch == nil {
		return 0, fmt.Errorf("link %q names no switch", l.Name)
	}
	return parseDPID(l.Switch.DPID)
}

// switches lists the switches at which links start, and complains of links that have none.
func (t Target) switches() (ids []dpid, problems error) {
	for _, link := range t.Links {
		if id, err := link.dpid(); err != nil {
			problems = errors.Join(problems, err)
		} else {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), problems
}
