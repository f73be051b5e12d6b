package gateway

import (
	"github.com/priodex/priodex/internal/base/dscp"
	"github.com/priodex/priodex/policy"
)

// mark returns the DSCP of an event with a payload of the given size. If it is
// meant to arrive, its ticket is lowered if need be to one that the switch keeps.
func (c *core) mark(s *session, class int16, ticket uint8, size int, meant bool) uint8 {
	_, whole, listed := s.client.Flow()
	switch {
	case s.client.Link() == nil && !listed:
		return 0
	case c.Marking() == policy.MarkClass || size >= s.client.Ticketed:
		return dscp.OfClass(int(class))
	case c.Marking() == policy.MarkNothing:
		return 0
	case meant && listed:
		return min(ticket, uint8(whole.Keep))
	}
	return ticket
}

// markBehindEvents returns the DSCP of a control packet that must not overtake
// the events sent before it. At a switch, ticket 1 survives and stays in the flow's own queue.
func (c *core) markBehindEvents(s *session, size int) uint8 {
	if c.Marking() != policy.MarkTicket {
		return dscp.Control
	}
	_, whole, _ := s.client.Flow()
	return c.mark(s, int16(whole.Class), 1, size, true)
}

// fragmentsFrom returns the least payload of an event that would be split on Ethernet.
// A switch sees no ports in fragments, so the gateway must shed and classify such an event itself.
func (p path) fragmentsFrom() int {
	const ethernetMTU, udpHeader, ipv4Header, ipv6Header = 1500, 8, 20, 40
	headers := publishHeader + p.envelopeSize() + udpHeader + ipv4Header
	if p.remote.Addr().Is6() {
		headers += ipv6Header - ipv4Header
	}
	if p.tunnel != nil {
		headers += p.tunnel.overhead
	}
	return ethernetMTU - headers + 1
}
