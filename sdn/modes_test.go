//go:build linux

package sdn

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/dscp"
)

func TestTicketsGiveExactShares(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		target := targetOf(flowOf(v6(30000), 1, 20))
		for keep := range tickets + 1 {
			target.Flows = append(target.Flows, flowOf(v4(20000+keep), keep%7, keep))
		}
		reliable := flowOf(v4(30001), 3, 0)
		reliable.Reliable = true
		target.Flows = append(target.Flows, reliable)
		target.GatewayPorts = []uint16{gatewayPort, 8884}
		c := start(t, s.dialling(), 0)
		c.enforce(target)

		gw := newGateway(t, gatewayPort)
		for keep := range tickets + 1 {
			require.Equal(t, kept(keep, dscp.OfClass(keep%7)), gw.sweep(s.receiver(v4(20000+keep))), "keep level %d", keep)
		}
		six := s.receiver(v6(30000))
		assert.Equal(t, kept(20, dscp.OfClass(1)), gw.sweep(six), "IPv6")
		assert.Equal(t, kept(20, dscp.OfClass(1)), newGateway(t, 8884).sweep(six), "a second gateway port")
		assert.Equal(t, untouched(), newGateway(t, 53).sweep(six), "somebody else's traffic")
		assert.Equal(t, map[byte]byte{0: dscp.OfClass(3)}, gw.sweep(s.receiver(reliable.Client)), "QoS 1 stays in its class")
		assert.Equal(t, kept(tickets, dscp.OfClass(5)), gw.sweep(s.receiver(v4(40000))), "a client that no flow names")
		assert.Equal(t, kept(tickets, dscp.OfClass(5)), gw.sweep(s.receiver(v6(40000))), "the same on IPv6")

		s.Ofctl("add-flow", "priority=1,in_port=1,actions=goto_table:1")
		s.Ofctl("add-flow", "table=1,actions=write_actions(output:2)")
		s.settle()
		assert.Equal(t, kept(20, dscp.OfClass(1)), gw.sweep(six), "a site that forwards by action set")

		c.awaitAudit(len(target.Flows))
		assert.Zero(t, c.Status()[0].Repairs, "what we read back equals what we wrote")
		assert.Equal(t, 0, len(containing(s.Dump(), "metadata")), "a lone coordinator needs no fence")
	})
}
