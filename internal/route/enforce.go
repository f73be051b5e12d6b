package route

import (
	"net/netip"
	"slices"

	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// enforcement is the part of the table that follows the policy.
type enforcement struct {
	*Compiled
	links []*Link
	// unpaced serves the clients behind no link, and all of them when a switch does the queueing.
	unpaced *Link
	// byEndpoint lists the connected clients. The nodes behind an MQTT-SN forwarder share an entry.
	byEndpoint map[endpoint][]*Client
}

// placement is where the policy puts a client. Flow and link may be nil.
type placement struct {
	flow *flow
	link *Link
}

// endpoint tells connections apart.
type endpoint struct {
	transport policy.Transport
	address   netip.AddrPort
}

func (c *Client) endpoint() endpoint { return endpoint{c.Transport, c.address} }

func (t *Table) initEnforcement() {
	t.enforcement = enforcement{Compiled: &Compiled{}, unpaced: t.newLink(), byEndpoint: map[endpoint][]*Client{}}
	t.unpaced.node.SetBuffer(Backlog)
}

// Links returns the links of the policy. The caller must not change the list.
func (t *Table) Links() []*Link { return t.links }

// Apply puts in force a policy that was compiled against the one in force. Its work is in proportion to what changed.
func (t *Table) Apply(next *Compiled) {
	everybody := !next.placesAs(t.Compiled)
	t.Compiled = next
	t.applyLinks()
	if everybody {
		for _, c := range t.listing.clients {
			c.place()
		}
		return
	}
	for _, at := range next.changed {
		for _, c := range t.byEndpoint[at] {
			c.place()
		}
	}
}

// applyLinks keeps each link's timetable and counters by its name.
func (t *Table) applyLinks() {
	former := make(map[string]*Link, len(t.links))
	for _, l := range t.links {
		former[l.Name] = l
	}
	t.links = nil
	for _, given := range t.given {
		l := former[given.Name]
		if delete(former, given.Name); l == nil {
			l = t.newLink()
		}
		if l.Parent != given.Parent { // first out of the way, since its parent may be about to become its child
			l.node.SetParent(t.Root())
		}
		l.Link, l.inner = given, false
		l.configure(t.Compiled)
		t.links = append(t.links, l)
	}
	for _, l := range t.links {
		if parent := t.linkNamed(l.Parent); parent != nil {
			parent.inner = len(parent.Subnets) == 0
			l.node.SetParent(parent.node)
		}
	}
	for _, gone := range former { // its control packets still leave
		gone.node.SetRate(sched.Rate{})
		gone.node.SetParent(t.Root())
	}
}

func (t *Table) linkNamed(name string) *Link {
	if i := slices.IndexFunc(t.links, func(l *Link) bool { return l.Name == name }); i >= 0 && name != "" {
		return t.links[i]
	}
	return nil
}

// locate finds an endpoint's flow and link. Among subnets, the longest prefix wins.
func (t *Table) locate(at endpoint) placement {
	found := placement{flow: t.flows[at]}
	if found.flow != nil && found.flow.link != "" {
		found.link = t.linkNamed(found.flow.link)
		return found
	}
	host, longest := at.address.Addr().WithZone(""), -1
	for _, l := range t.links {
		if len(l.Subnets) == 0 && !l.inner && found.link == nil {
			found.link = l
		}
		for _, subnet := range l.Subnets {
			if subnet.Bits() > longest && subnet.Contains(host) {
				found.link, longest = l, subnet.Bits()
			}
		}
	}
	return found
}

// LinkAt returns the link that an address is behind, or nil.
func (t *Table) LinkAt(transport policy.Transport, address netip.AddrPort) *Link {
	return t.locate(endpoint{transport, canonical(address)}).link
}

// pacing returns the link in whose node a link's clients wait. The link may be nil.
func (t *Table) pacing(l *Link) *Link {
	if l == nil || t.marking != policy.MarkClass {
		return t.unpaced
	}
	return l
}

// ControlLane returns the lane for the control packets of a link, which may be nil.
func (t *Table) ControlLane(l *Link) *sched.Node { return t.pacing(l).control }

// SetRelay says that the client is a gateway, which schedules the events for its own
// clients. Unless a link's subnets hold it, it is sent everything and is left out of the plan.
func (c *Client) SetRelay(relay bool) {
	if c.relay = relay; c.address.IsValid() {
		c.place()
	}
}

func (c *Client) place() {
	t := c.table
	if c.placement = t.locate(c.endpoint()); c.LinkName != "" || c.Transport == policy.Bridge {
		c.link = t.linkNamed(c.LinkName) // a far broker's address says nothing of the way there
	}
	// A link with no subnets holds every address, but the way to its own gateway does not cross it.
	if relaying := c.relay && (c.link == nil || len(c.link.Subnets) == 0); relaying != c.relaying {
		c.relaying = relaying
		t.listing.touch(c)
		t.Changed = true
	}
	if c.relaying {
		c.placement = placement{}
	}
	if c.Paced() {
		c.SetParent(c.link.node)
	} else {
		c.SetParent(t.unpaced.node)
	}
	c.session.Placed()
	c.Retreat()
}

// Paced reports whether the client's events wait for their turn on its link.
func (c *Client) Paced() bool {
	return c.link != nil && (!c.link.Assumed || c.Transport == policy.MQTTSN) && c.Shedding() == policy.ShedAtGateway
}

// Shedding says who sheds the client's events. A way that is not known here leaves it to the gateway.
func (c *Client) Shedding() policy.Shedding {
	switch marking := c.table.marking; {
	case marking == policy.MarkTicket:
		return policy.ShedSurplus
	case marking == policy.MarkNothing:
		return policy.ShedByMeter
	case c.flow == nil || c.Transport != policy.MQTTSN || c.table.adaptive:
	case c.flow.shedding == policy.ShedByMeter, c.flow.shedding == policy.ShedSurplus && !c.InOrder:
		return c.flow.shedding
	}
	return policy.ShedAtGateway
}

// Flow returns the subscriber that the client's flow belongs to and the
// treatment that a switch gives the connection, if the policy lists it.
func (c *Client) Flow() (subscriber string, whole policy.Treatment, ok bool) {
	if c.flow == nil {
		return "", policy.Treatment{}, false
	}
	return c.flow.subscriber, c.flow.fallback, true
}
