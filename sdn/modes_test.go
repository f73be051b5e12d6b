//go:build linux

package sdn

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

func TestTicketsGiveExactShares(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		target := targetOf(flowOf(v6(30000), 1, 20), flowOf(v4(30002), 6, 1))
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
			require.Equal(t, kept(keep, markOf(keep%7)), gw.sweep(s.receiver(v4(20000+keep))), "keep level %d", keep)
		}
		six := s.receiver(v6(30000))
		assert.Equal(t, kept(20, markOf(1)), gw.sweep(six), "IPv6")
		assert.Equal(t, kept(20, markOf(1)), newGateway(t, 8884).sweep(six), "a second gateway port")
		assert.Equal(t, unmarked(), newGateway(t, 53).sweep(six), "somebody else's traffic")
		assert.Equal(t, map[byte]byte{0: markOf(3)}, gw.sweep(s.receiver(reliable.Client)), "QoS 1 stays in its class")
		assert.Equal(t, kept(tickets, markOf(5)), gw.sweep(s.receiver(v4(40000))), "a client that no flow names")
		assert.Equal(t, kept(tickets, markOf(5)), gw.sweep(s.receiver(v6(40000))), "the same on IPv6")

		large := gw
		large.size = 1500
		assert.Equal(t, withoutSurplus(untouched()), large.sweep(s.receiver(v4(30002))), "the switch sees no ports in fragments")

		s.Ofctl("add-flow", "priority=1,in_port=1,actions=goto_table:1")
		s.Ofctl("add-flow", "table=1,actions=write_actions(output:2)")
		s.settle()
		assert.Equal(t, kept(20, markOf(1)), gw.sweep(six), "a site that forwards by action set")

		c.awaitAudit(len(target.Flows))
		assert.Zero(t, c.Status()[0].Repairs, "what we read back equals what we wrote")
		assert.Equal(t, 0, len(containing(s.Dump(), "metadata")), "a lone coordinator needs no fence")
	})
}

func TestMetersHoldTheBudgetWithoutTickets(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		// Each flow offers 500 packets, or kilobits, a second.
		flows := []Flow{
			{Link: "radio", Client: v4(20000), Class: 0, Share: 1, BitRate: 500e3, PacketRate: 500},
			{Link: "radio", Client: v4(20001), Class: 3, Share: 0.5, BitRate: 250e3, PacketRate: 250},
			{Link: "radio", Client: v4(20002), Class: 6, Share: 0.1, BitRate: 49e3, PacketRate: 50}, // in packets
		}
		settings := s.dialling()
		settings.Drop = DropMeter
		start(t, settings, 0).enforce(targetOf(flows...))
		gw := newGateway(t, gatewayPort)
		receivers := []*receiver{s.receiver(flows[0].Client), s.receiver(flows[1].Client), s.receiver(flows[2].Client)}
		gw.flush(receivers[0])

		rounds := 1000
		if testenv.Long() {
			rounds = 15000
		}
		began := time.Now()
		for i := range rounds {
			time.Sleep(time.Until(began.Add(time.Duration(i) * 2 * time.Millisecond)))
			testenv.Await(t, "the switch to keep up", func() bool { return int64(i)-receivers[0].events.Load() < 30 })
			for _, r := range receivers {
				gw.send(r.address, 0, 0)
			}
		}
		testenv.Await(t, "the whole of the top flow", func() bool { return receivers[0].events.Load() == int64(rounds) })
		for i, r := range receivers[1:] {
			flow, got, seconds := flows[i+1], float64(r.events.Load()), time.Since(began).Seconds()
			t.Logf("planned %v packets a second, carried %.1f", flow.PacketRate, got/seconds)
			assert.LessOrEqual(t, got, flow.PacketRate*(seconds+0.1)+1, "the rate and one burst")
			assert.Greater(t, got, flow.Share*float64(rounds)/2)
			r.mu.Lock()
			assert.Equal(t, markOf(flow.Class), r.marked[0])
			r.mu.Unlock()
		}
	})
}

func TestSelectIsThePapersListing(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		bridge := ovs.Start(t).AddBridge("br0", 1)
		target := targetOf(Flow{Link: "radio", Client: netip.MustParseAddrPort("10.0.0.1:8888"), Class: 2, Share: 0.9})
		target.Links[0].Switch.Port = 3
		settings := Settings{Listen: ListenOff, Dial: []string{bridge.Socket()}, Drop: DropSelect, FirstGroup: 1}
		refused := start(t, settings, 0)
		assert.ErrorContains(t, refused.try(target), "stock Open vSwitch picks a select bucket by hashing the headers")
		assert.Empty(t, bridge.Dump())
		refused.stop()

		settings.ForceSelect = true
		start(t, settings, 0).enforce(target)
		assert.Equal(t, []string{
			"cookie=0x7072647800000001, priority=65000,udp,nw_dst=10.0.0.1,tp_dst=8888 actions=group:1",
			"group_id=1,type=select,bucket=weight:90,actions=set_queue:2,output:3,bucket=weight:10,actions=drop",
		}, bridge.Dump())
	})
}

func TestWhatCannotWorkIsRefusedWithTheReason(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.Ofctl("add-flow", "table=202,priority=7,actions=output:1")
		before := s.Dump()
		target := targetOf(flowOf(v4(1), 0, 1))
		for want, adjust := range map[string]func(*Settings){
			"table 202 holds somebody else's rule (cookie=0x0,table=202,priority=7 actions=output:1); choose another first_table": func(*Settings) {},
			"and the plan needs id 4000000; lower first_meter":                                                                    func(s *Settings) { s.Drop, s.FirstMeter = DropMeter, 4e6 },
		} {
			settings := s.dialling()
			adjust(&settings)
			c := start(t, settings, 0)
			assert.ErrorContains(t, c.try(target), want)
			c.stop()
		}
		noRegisters := s.relay(func(m message) {
			if m[1] == 18 && len(m) > 56 { // a request for rules, with a match
				m[52] = 0x7f
			}
		})
		assert.ErrorContains(t, start(t, noRegisters.settings, 0).try(target), "needs Open vSwitch's register 13")
		assert.Equal(t, before, s.Dump())
	})
}

func TestOtherPlacesInTheSwitch(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		settings := s.dialling()
		settings.Cookie, settings.Priority, settings.FirstTable, settings.FirstGroup, settings.Register = 5, 77, 251, 8, new(uint8(0))
		start(t, settings, 0).enforce(targetOf(flowOf(v4(1), 4, 33)))
		assert.Equal(t, kept(33, markOf(4)), newGateway(t, gatewayPort).sweep(s.receiver(v4(1))))
		assert.NotRegexp(t, "(?i)reg13|table[=:]20|100000|65000|70726478", strings.Join(s.Dump(), "\n"))
	})
}

func TestQueuesFollowTheLink(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		shaped := func(bandwidth plan.Bandwidth, name string) Target {
			target := targetOf(flowOf(v4(1), 4, 33))
			target.Links[0].Bandwidth, target.Links[0].Switch.Interface = bandwidth, name
			return target
		}
		bandwidth := func() plan.Bandwidth {
			status, _ := queues.Show("sw-sub")
			return status.Bandwidth
		}
		c := start(t, s.dialling(), 0)
		c.enforce(shaped(10e6, "sw-sub"))
		assert.EqualValues(t, 10e6, bandwidth())
		assert.Contains(t, c.logs.String(), "userspace datapath")
		c.enforce(shaped(5e6, "sw-sub"))
		assert.EqualValues(t, 5e6, bandwidth())

		r := s.receiver(v4(1))
		newGateway(t, gatewayPort).sweep(r)
		testenv.Await(t, "the kept events to pass through their class's queue", func() bool {
			status, err := queues.Show("sw-sub")
			return err == nil && status.Queues[1+4].Packets == 33
		})

		testenv.Run(t, "tc", "qdisc", "del", "dev", "sw-sub", "root")
		testenv.Await(t, "the queues to be repaired", func() bool { return bandwidth() == 5e6 })
		assert.EqualError(t, c.try(shaped(5e6, "absent")), `queues: interface "absent": this host has no such interface`)
		assert.Zero(t, bandwidth(), "no link uses it now")

		target := shaped(5e6, "sw-sub")
		c.enforce(target)
		c.stop()
		assert.EqualValues(t, 5e6, bandwidth())
		require.NoError(t, Remove(t.Context(), s.dialling(), []plan.Link{target.Links[0].Link}))
		assert.Zero(t, bandwidth())
	})
}
