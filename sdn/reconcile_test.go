//go:build linux

package sdn

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

func TestOnlyTheDifferenceIsSent(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		var changes atomic.Int64
		r := s.relay(func(m message) {
			if m.isChange() {
				changes.Add(1)
			}
		})
		for _, mode := range []DropMode{DropTicket, DropMeter, DropSelect} {
			settings := r.settings
			settings.Drop, settings.ForceSelect = mode, true
			target := crowd(100)
			target.Flows = append(target.Flows, flowOf(v6(1), 0, 1))
			first := start(t, settings, 0)
			first.enforce(target)
			assert.Equal(t, s.fresh(settings, target), s.Dump(), "%s, over the mode before it", mode)

			// With the first flow gone, a fresh install would give every other a new id.
			target.Flows = target.Flows[1:]
			changes.Store(0)
			first.enforce(target)
			each := map[DropMode]int64{DropTicket: 1, DropMeter: 2, DropSelect: 2}[mode]
			assert.Equal(t, each, changes.Swap(0), "%s: a flow goes", mode)
			first.stop()

			second := start(t, settings, 0)
			second.await("a connection", func(s SwitchStatus) bool { return s.Connected && !s.InSync })
			second.enforce(target)
			second.awaitAudit(len(target.Flows))
			assert.Zero(t, changes.Load(), "%s: a restart adopts what is there", mode)

			target.Flows = slices.Clone(target.Flows)
			target.Flows[8].Share, target.Flows[8].BitRate = 0.5, 31500
			second.enforce(target)
			assert.EqualValues(t, 1, changes.Load(), "%s: a share changes", mode)
			second.stop()
		}
	})
}

func TestDriftIsRepairedAndOthersAreLeftAlone(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.Ofctl("add-meter", "meter=99999,kbps,band=type=drop,rate=5")
		s.Ofctl("add-group", "group_id=165536,type=all,bucket=output:1")
		s.Ofctl("add-flow", "cookie=0x7072647900000000,table=7,udp,nw_dst=198.18.0.2,tp_dst=20000,actions=meter:99999,group:165536")
		before := s.Dump()
		settings := s.dialling()
		settings.Drop = DropMeter
		target := targetOf(flowOf(v4(20000), 0, 63), flowOf(v4(20001), 3, 20))
		c := start(t, settings, 0)
		c.enforce(target)
		want := s.Dump()
		require.Subset(t, want, before)

		for i, damage := range [][]string{
			{"del-flows", "table=200,udp,tp_dst=20001"},
			{"mod-flows", "table=200,udp,tp_dst=20000,actions=drop"},
			{"add-flow", "table=200,priority=200,udp,nw_dst=198.18.0.2,tp_dst=20000,actions=drop"},
			{"add-flow", "cookie=0x7072647812345677,table=9,tcp,dl_vlan=3,actions=pop_vlan"},
			{"mod-flows", "table=202,actions=drop"},
			{"add-group", "group_id=165535,type=all"},
			{"mod-meter", "meter=100000,kbps,band=type=drop,rate=1"},
			{"add-meter", "meter=100001,kbps,band=type=drop,rate=1"},
		} {
			s.Ofctl(damage[0], damage[1])
			c.await("a repair", func(s SwitchStatus) bool { return s.Repairs > uint64(i) && s.InSync })
			require.Equal(t, want, s.Dump(), "after %v", damage)
		}
		assert.Zero(t, c.Status()[0].Errors)

		c.stop()
		assert.Equal(t, want, s.Dump(), "a stop leaves the rules")
		require.NoError(t, Remove(t.Context(), s.dialling(), []plan.Link{target.Links[0].Link}))
		assert.Equal(t, before, s.Dump())
	})
}

func TestASwitchThatRestartsOrIsCutOffEndsRight(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		r := s.relay(func(message) {})
		r.settings.Keepalive = plan.Duration(500 * time.Millisecond)
		gw, top, low := newGateway(t, gatewayPort), s.receiver(v4(20000)), s.receiver(v4(20001))
		c := start(t, r.settings, 0)
		c.enforce(targetOf(flowOf(top.address, 0, 63), flowOf(low.address, 6, 50), flowOf(v4(20002), 3, 9)))
		finish := gw.stream(top)

		r.cut.Store(true)
		c.await("the echoes to be missed", func(s SwitchStatus) bool { return !s.Connected })
		target := targetOf(flowOf(top.address, 0, 63), flowOf(low.address, 4, 7), flowOf(v6(20003), 1, 1))
		c.Apply(target)
		require.EqualError(t, c.Confirm(t.Context()), "switch 0000000000000001 is not connected: the switch was silent for 1.5s")
		assert.Equal(t, kept(50, markOf(6)), gw.sweep(low), "the old plan holds meanwhile")
		r.cut.Store(false)
		c.await("the new plan", func(s SwitchStatus) bool { return s.InSync })
		finish()
		want := s.fresh(r.settings, target)
		assert.Equal(t, want, s.Dump())

		s.Restart()
		s.Forward()
		testenv.Await(t, "the rules to return", func() bool { return slices.Equal(want, s.Dump()) })
		s.settle()
		assert.Equal(t, kept(7, markOf(4)), gw.sweep(low))
	})
}

func TestPlanChangesLoseNoTopClassEvent(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		gw, top := newGateway(t, gatewayPort), s.receiver(v4(20000))
		c := start(t, s.dialling(), 1)
		random := rand.New(rand.NewPCG(1, 2))
		var target Target
		change := func(i int) {
			// The top flow's own rule is rewritten each time, and the others come and go.
			target = targetOf(flowOf(top.address, 0, 63))
			target.Flows[0].Reliable = i%2 == 0
			for port := range random.IntN(20) {
				target.Flows = append(target.Flows, flowOf(v4(20001+port), 1+random.IntN(6), random.IntN(64)))
			}
			c.enforce(target)
		}
		change(1)
		finish := gw.stream(top)
		for i := range 1000 {
			change(i)
			gw.send(v4(20001), byte(1+i%tickets), 0)
		}
		t.Logf("all %d top-class events arrived", finish())
		top.mu.Lock()
		defer top.mu.Unlock()
		assert.Equal(t, markOf(0), top.marked[0])
		rules := slices.DeleteFunc(s.Dump(), func(line string) bool { return len(containing([]string{line}, "metadata")) > 0 })
		assert.Equal(t, s.fresh(s.dialling(), target), rules)
	})
}

func TestARefusedRuleIsNamedAndChangesNothing(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.Vsctl("--", "--id=@t", "create", "Flow_Table", "flow_limit=5", "overflow_policy=refuse",
			"--", "set", "Bridge", s.Name, "flow_tables:200=@t")
		c := start(t, s.dialling(), 0)
		c.enforce(targetOf(flowOf(v4(20000), 0, 63), flowOf(v4(20001), 0, 63)))
		before := s.Dump()

		target := targetOf(flowOf(v4(20000), 1, 5), flowOf(v4(20001), 0, 63), flowOf(v4(20002), 0, 63))
		const cause = `OFPFMFC_TABLE_FULL in answer to: flow add cookie=\w+,table=200,priority=200,udp,nw_dst=198.18.0.2,tp_dst=20002 `
		assert.Regexp(t, "^switch 0000000000000001: "+cause, c.try(target))
		assert.Regexp(t, cause, c.Status()[0].Error)
		c.logs.Await(t, "OFPFMFC_TABLE_FULL")
		assert.Regexp(t, cause, c.logs.String())
		assert.Equal(t, before, s.Dump())

		s.Vsctl("clear", "Bridge", s.Name, "flow_tables")
		c.await("a retry", func(s SwitchStatus) bool { return s.InSync })
		assert.Equal(t, s.fresh(s.dialling(), target), s.Dump())
	})
}

func TestASwitchWithoutBundles(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		r := s.relay(func(m message) {
			if m.isExtension() {
				m[8]++ // now it is from a vendor that the switch does not know
			}
		})
		gw, top := newGateway(t, gatewayPort), s.receiver(v4(20000))
		before := s.Dump()
		finish := gw.stream(top)
		c := start(t, r.settings, 3)
		target := targetOf(flowOf(top.address, 0, 63), flowOf(v4(20001), 2, 30))
		for range 20 {
			c.enforce(target)
			c.enforce(Target{})
			c.await("the rules to go", func(s SwitchStatus) bool { return s.InSync })
		}
		finish()
		assert.False(t, c.Status()[0].Atomic)
		assert.Len(t, s.Dump(), len(before)+1, "only the fence stays")
		c.enforce(target)
		s.settle()
		assert.Equal(t, kept(30, markOf(2)), gw.sweep(s.receiver(v4(20001))))
	})
}

func TestCountersIncludeWhatIsShed(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		gw, top := newGateway(t, gatewayPort), s.receiver(v4(20000))
		c := start(t, s.dialling(), 0)
		c.enforce(targetOf(flowOf(top.address, 0, 63), flowOf(v4(20001), 6, 0)))
		gw.flush(top)
		for range 10 {
			gw.send(v4(20001), 5, 0)
		}
		testenv.Await(t, "the counters", func() bool { return c.Counters()[v4(20001)].Packets == 10 })
		c.enforce(targetOf(flowOf(top.address, 0, 63), flowOf(v4(20001), 5, 1)))
		counter := c.awaitAudit(2)[v4(20001)]
		assert.Equal(t, [2]uint64{10, 1250}, [2]uint64{counter.Packets, counter.Bytes}, "they outlast a change of the rule")
		c.enforce(targetOf(flowOf(top.address, 0, 63)))
		assert.NotContains(t, c.awaitAudit(1), v4(20001))
	})
}

func TestConfirmWaitsForTheSwitch(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		r := s.relay(func(message) {})
		c := start(t, r.settings, 0)
		c.enforce(targetOf())
		r.cut.Store(true)
		c.Apply(targetOf(flowOf(v4(1), 0, 1)))
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		assert.EqualError(t, c.Confirm(ctx), "waiting for switch 0000000000000001: context deadline exceeded")
		assert.False(t, c.Status()[0].InSync)
	})
}
