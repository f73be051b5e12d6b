package coordinator

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// Picked ports lie below the range from which Linux hands out its own.
const (
	firstPort = 20001
	lastPort  = 32767
	// maxPorts bounds the ports of one intent.
	maxPorts = 256
)

// portsNeeded is how many connections a subscriber can be given. Where each
// subscription is planned alone, the gateway tells them apart on one.
func portsNeeded(policy plan.Policy, subscriptions int) int {
	return min(max(policy.Flows, 1), subscriptions, maxPorts)
}

// claimPorts checks the ports that next names, or picks it some.
func (c *Coordinator) claimPorts(caller access.Caller, next *intent) error {
	for i, port := range next.Ports {
		if c.heldByOther(next, port) {
			return conflict(fmt.Sprintf("ports[%d]", i), "another subscriber holds %s", netip.AddrPortFrom(next.Address, port))
		}
		// An operator may give any client a worth.
		if caller.Role != access.Operator && c.usedByOther(next, port) {
			return conflict(fmt.Sprintf("ports[%d]", i), "another client is connected from %s; to claim it, connect with the client id %q",
				netip.AddrPortFrom(next.Address, port), next.Subscriber)
		}
	}
	if len(next.Ports) == 0 {
		if next.Picked = c.pickPorts(next); len(next.Picked) == 0 {
			return conflict("ports", "ports %d to %d of %s are all assigned; name the ports to use", firstPort, lastPort, next.Address)
		}
	}
	return nil
}

func (c *Coordinator) heldByOther(i *intent, port uint16) bool {
	if holder, held := c.intents.holders[netip.AddrPortFrom(i.Address, port)]; held {
		return holder != i.Subscriber
	}
	return slices.ContainsFunc(c.settings.declared.Subscribers, func(s plan.Subscriber) bool {
		return s.Address == i.Address && s.ID != i.Subscriber && slices.Contains(s.Ports, port)
	})
}

// usedByOther reports whether a port that the subscriber does not hold has a client that is not its own.
func (c *Coordinator) usedByOther(i *intent, port uint16) bool {
	at := netip.AddrPortFrom(i.Address, port)
	if c.intents.holders[at] == i.Subscriber {
		return false
	}
	for _, p := range c.peers {
		first, _ := slices.BinarySearchFunc(p.sessions, at, func(s policy.Session, at netip.AddrPort) int { return s.Client.Compare(at) })
		for _, s := range p.sessions[first:] {
			if s.Client != at {
				break
			}
			if s.Transport == policy.MQTTSN && s.ClientID != i.Subscriber && !strings.HasPrefix(s.ClientID, wire.ClientIDPrefix(i.Subscriber)) {
				return true
			}
		}
	}
	return false
}

// pickPorts returns the intent's picked ports with as many more as it needs and can have.
func (c *Coordinator) pickPorts(i *intent) []uint16 {
	picked, needed := slices.Clip(i.Picked), portsNeeded(c.settings.declared.Policy, len(i.Subscriptions))
	for tries := 0; len(picked) < needed && tries <= lastPort-firstPort; tries++ {
		port := firstPort + c.intents.nextPort
		c.intents.nextPort = (c.intents.nextPort + 1) % (lastPort - firstPort + 1)
		if !c.heldByOther(i, port) && !c.usedByOther(i, port) && !slices.Contains(picked, port) {
			picked = append(picked, port)
		}
	}
	return picked
}

// fitAllPorts picks more ports for the intents that a new policy allows more flows.
func (c *Coordinator) fitAllPorts(b *batch) {
	for _, id := range c.intents.ids {
		current := c.intents.byID[id]
		if len(current.Ports) > 0 {
			continue
		}
		if picked := c.pickPorts(current); len(picked) > len(current.Picked) {
			next := *current
			next.Picked = picked
			c.setIntent(b, id, &next)
		}
	}
}
