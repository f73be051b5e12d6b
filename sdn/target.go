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
	// BrokerPorts are the TCP ports from which MQTT clients are served.
	BrokerPorts []uint16
}

// Link says where a narrow link starts and who is behind it. One that names no switch starts where its parent does.
type Link struct {
	plan.Link
	// DefaultClass carries, unshed, the events for clients that no flow names.
	DefaultClass int
	// Marked says that the link's gateway compares tickets with keep levels, and
	// marks each event with its class or as surplus. Otherwise the DSCP is the ticket.
	Marked bool
	// RecordOverhead is the bytes that DTLS adds to each event.
	RecordOverhead int
}

// Flow is the treatment of the packets from a gateway to one address and port.
type Flow struct {
	Link   string
	Client netip.AddrPort
	// Stream says that the client is on TCP. Its packets all queue in Class, and none is shed.
	Stream bool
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
	target.Flows = slices.Grow(target.Flows, len(outcomes))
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

// path returns a link and its ancestors, nearest first.
func (t Target) path(link Link) []Link {
	path := []Link{link}
	for link.Parent != "" && len(path) <= len(t.Links) {
		i := slices.IndexFunc(t.Links, func(l Link) bool { return l.Name == link.Parent })
		if i < 0 {
			break
		}
		link = t.Links[i]
		path = append(path, link)
	}
	return path
}

func (t Target) isParent(link Link) bool {
	return slices.ContainsFunc(t.Links, func(l Link) bool { return l.Parent != "" && l.Parent == link.Name })
}

// portAt returns the port by which a link's traffic leaves a switch, or nil if
// the switch is not to act on it. Marks can pass any number of our switches, so
// they are acted on where an ancestor starts too. A ticket can be read only once.
func (t Target) portAt(link Link, id dpid) *plan.SwitchPort {
	for _, l := range t.path(link) {
		if l.Switch == nil {
			continue
		}
		if found, err := parseDPID(l.Switch.DPID); err == nil && found == id {
			return l.Switch
		}
		if !link.Marked {
			break
		}
	}
	return nil
}

// switches lists the switches at which links start, and complains of links that have none.
func (t Target) switches() (ids []dpid, problems error) {
	for _, link := range t.Links {
		if link.Switch == nil {
			if !t.isParent(link) && !slices.ContainsFunc(t.path(link), func(l Link) bool { return l.Switch != nil }) {
				problems = errors.Join(problems, fmt.Errorf("link %q names no switch", link.Name))
			}
		} else if id, err := parseDPID(link.Switch.DPID); err != nil {
			problems = errors.Join(problems, err)
		} else {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), problems
}

func (t Target) uses(id dpid) bool {
	return slices.ContainsFunc(t.Links, func(l Link) bool { return t.portAt(l, id) != nil })
}
