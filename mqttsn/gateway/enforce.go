package gateway

import (
	"cmp"
	"net/netip"
	"slices"
)

// enforcement is the part of the core that follows the policy.
type enforcement struct {
	*compiled
	links []*link
	// unpaced serves the clients behind no link, and all of them when a switch
	// does the queueing. It fills only when the gateway itself cannot keep up.
	unpaced *pacer
	pacers  []*pacer
	turn    uint
	// siblings lists each subscriber's sessions.
	siblings map[string][]*session
	// forwarded holds the sessions that a flow's address alone does not find.
	forwarded map[*session]struct{}
}

// placement is where the policy puts a client. Flow and link may be nil.
type placement struct {
	flow  *flow
	link  *link
	pacer *pacer
}

func newEnforcement() enforcement {
	unpaced := &pacer{limit: backlog}
	return enforcement{
		compiled:  &compiled{},
		unpaced:   unpaced,
		pacers:    []*pacer{unpaced},
		siblings:  map[string][]*session{},
		forwarded: map[*session]struct{}{},
	}
}

// apply puts a policy in force. Its work is in proportion to what changed.
func (c *core) apply(next *compiled) {
	everybody := next.marking != c.marking || !slices.EqualFunc(next.links, c.compiled.links, func(a, b Link) bool {
		return a.Name == b.Name && a.DefaultClass == b.DefaultClass && slices.Equal(a.Subnets, b.Subnets)
	})
	c.compiled = next
	former := c.pacers
	c.applyLinks()

	var waiting []*session
	revise := func(s *session) {
		c.adopt(s, c.place(s.peer.remote))
		if s.queued+s.plain.len()+s.reliable.len() > 0 {
			waiting = append(waiting, s)
		}
	}
	if everybody {
		for _, s := range c.listing.sessions {
			revise(s)
		}
	} else {
		for _, client := range next.changed {
			if s := c.byAddress[address{remote: client}]; s != nil {
				revise(s)
			}
		}
		for s := range c.forwarded {
			if s.flow != c.flows[s.peer.remote] {
				revise(s)
			}
		}
	}
	if len(waiting) > 0 || everybody {
		c.rejudgeQueued(former)
	}
	for _, s := range waiting {
		c.rejudgeHeld(s)
	}
}

// applyLinks keeps each link's queue and counters by its name.
func (c *core) applyLinks() {
	former := c.links
	c.links, c.pacers = nil, []*pacer{c.unpaced}
	for _, given := range c.compiled.links {
		var l *link
		if i := slices.IndexFunc(former, func(l *link) bool { return l.Name == given.Name }); i >= 0 {
			l = former[i]
			former = swapRemove(former, i)
		} else {
			l = &link{recovery: c.checks.NewLink()}
			l.pacer = &pacer{link: l}
		}
		l.Link, l.pacer.limit = given, given.Buffer
		l.pacer.setBandwidth(given.Bandwidth, c.now)
		l.recovery.SetBudget(given.Bandwidth, given.RecoveryBudget, given.Overhead)
		l.class(int16(max(given.Classes-1, 0)))
		c.links = append(c.links, l)
		if c.marking == MarkClass {
			c.pacers = append(c.pacers, l.pacer)
		}
	}
	for _, gone := range former {
		gone.recovery.Close()
	}
	c.nextChecks = c.now
}

// place finds a client's flow and link. Among subnets, the longest prefix wins.
func (c *core) place(client netip.AddrPort) placement {
	at := placement{flow: c.flows[client], pacer: c.unpaced}
	host, longest := client.Addr().WithZone(""), -1
	for _, l := range c.links {
		if at.flow != nil && at.flow.link != "" && at.flow.link == l.Name {
			at.link = l
			break
		}
		if len(l.Subnets) == 0 && at.link == nil {
			at.link = l
		}
		for _, subnet := range l.Subnets {
			if subnet.Bits() > longest && subnet.Contains(host) {
				at.link, longest = l, subnet.Bits()
			}
		}
	}
	if at.link != nil && c.marking == MarkClass {
		at.pacer = at.link.pacer
	}
	return at
}

// adopt moves a session to a placement. The caller sees to its queued events.
func (c *core) adopt(s *session, at placement) {
	s.placement = at
	s.version++
	if at.flow != nil && s.peer.node == "" {
		c.setSubscriber(s, at.flow.subscriber)
	}
	if s.ledger != nil {
		s.ledger.SetLink(at.link.recoveryBudget())
	}
}

// rejudgeQueued applies a new policy to what waits in the pacers. A flood goes
// unshed until it has been measured, and its backlog would otherwise drain only
// as fast as the link's headroom allows.
func (c *core) rejudgeQueued(pacers []*pacer) {
	var moved []delivery
	for _, p := range pacers {
		retired := !slices.Contains(c.pacers, p)
		moved = append(moved, p.extract(func(d *delivery) bool {
			if d.feed == nil || d.feed.session.state == ended {
				return retired
			}
			v := c.judge(d.feed)
			return d.feed.session.pacer != p || v.class != d.class || !v.survives(d)
		})...)
	}
	// Control packets stay ahead, since events may rely on the SUBACK among them.
	slices.SortStableFunc(moved, func(a, b delivery) int { return cmp.Compare(a.event.serial, b.event.serial) })
	for i := range moved {
		switch d := &moved[i]; {
		case d.feed == nil:
			c.enqueue(c.place(d.peer.remote).pacer, d)
		case d.feed.session.state == ended:
			c.enqueue(c.unpaced, d)
		case d.qos > 0:
			d.class = c.judge(d.feed).class
			c.enqueue(d.feed.session.pacer, d)
		case c.treat(d):
			c.enqueue(d.feed.session.pacer, d)
		default:
			c.dequeued(d.feed.session)
			c.drop(d, shed)
		}
	}
}

// rejudgeHeld frees the events of a downgraded subscription from waiting for acknowledgements.
func (c *core) rejudgeHeld(s *session) {
	downgraded := func(d *delivery) bool { return d.qos > 0 && c.judge(d.feed).downgrade }
	found := false
	for i := 0; i < s.reliable.len() && !found; i++ {
		found = downgraded(s.reliable.at(i))
	}
	if !found {
		return
	}
	// The held QoS 0 events come out too, so that all go back in order.
	taken := c.takeHeld(s, func(d *delivery) bool { return d.qos == 0 || downgraded(d) })
	slices.SortFunc(taken, func(a, b delivery) int { return cmp.Compare(a.event.serial, b.event.serial) })
	for i := range taken {
		taken[i].feed.pending--
		c.accept(&taken[i])
	}
}
