package gateway

import (
	"github.com/priodex/priodex/internal/base/dscp"
	"github.com/priodex/priodex/internal/base/topic"
)

// verdict is a [Treatment] as it applies to one feed.
type verdict struct {
	class     int16
	keep      uint8
	downgrade bool
	// switchSheds leaves the shedding to a switch.
	switchSheds bool
}

// judge returns the treatment of a feed.
func (c *core) judge(f *feed) verdict {
	if f.version != f.session.version {
		f.version, f.verdict = f.session.version, c.verdictFor(f.session, f.topic.name)
	}
	return f.verdict
}

func (c *core) verdictFor(s *session, name string) verdict {
	switch {
	case s.flow != nil:
		t := s.flow.treatment(name)
		return verdict{
			class:       int16(t.Class),
			keep:        uint8(t.Keep),
			downgrade:   t.Downgrade,
			switchSheds: c.marking != MarkClass && t.Keep == s.flow.fallback.Keep,
		}
	case s.link != nil:
		return verdict{class: int16(s.link.DefaultClass), keep: Levels}
	}
	return verdict{keep: Levels}
}

// survives reports whether the gateway lets a waiting event go on.
func (v verdict) survives(d *delivery) bool {
	return d.ticket <= v.keep || v.switchSheds && !d.feed.session.peer.fragments(len(d.event.data))
}

// mark returns the DSCP of an event with a payload of the given size. If it is
// meant to arrive, its ticket is lowered if need be to one that the switch keeps.
func (c *core) mark(s *session, class int16, ticket uint8, size int, meant bool) uint8 {
	switch {
	case s.link == nil && s.flow == nil:
		return 0
	case c.marking == MarkClass || s.peer.fragments(size):
		return dscp.OfClass(int(class))
	case c.marking == MarkNothing:
		return 0
	case meant && s.flow != nil:
		return min(ticket, uint8(s.flow.fallback.Keep))
	}
	return ticket
}

// markBehindEvents returns the DSCP of a control packet that must not overtake
// the events sent before it. At a switch, ticket 1 survives and stays in the flow's own queue.
func (c *core) markBehindEvents(s *session, size int) uint8 {
	if c.marking != MarkTicket {
		return dscp.Control
	}
	var class int16
	if s.flow != nil {
		class = int16(s.flow.fallback.Class)
	}
	return c.mark(s, class, 1, size, true)
}

// fragments reports whether an event would be split on Ethernet. A switch sees
// no ports in fragments, so the gateway must shed and classify such an event itself.
func (p *peer) fragments(payload int) bool {
	const ethernetMTU, udpHeader, ipv4Header, ipv6Header = 1500, 8, 20, 40
	if p == nil {
		return false
	}
	size := payload + publishHeader + p.envelopeSize() + udpHeader + ipv4Header
	if p.remote.Addr().Is6() {
		size += ipv6Header - ipv4Header
	}
	if p.tunnel != nil {
		size += p.tunnel.overhead
	}
	return size > ethernetMTU
}

// reserve reports whether a new subscription may have QoS 1 or 2, and takes
// its traffic from what the link has left for such subscriptions.
func (c *core) reserve(s *session, filter string) bool {
	if s.flow != nil {
		if t, planned := s.flow.entry(filter); planned && (t.Downgrade || t.Keep == Levels) {
			return !t.Downgrade
		}
	}
	if s.link == nil {
		return true
	}
	bitRate := func(t Traffic) float64 { return 8 * t.Rate * float64(s.link.eventSize(int(t.Size))) }
	needed := bitRate(c.traffic[filter])
	if topic.HasWildcard(filter) {
		for _, t := range c.compiled.topics {
			if topic.Covers(filter, t.Name) {
				needed += bitRate(t)
			}
		}
	}
	if needed > max(s.link.ReliableBudget, 0) {
		return false
	}
	s.link.ReliableBudget -= needed
	return true
}
