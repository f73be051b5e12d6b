//go:build linux

package sdn

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

func TestADeposedLeaderCannotCommit(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		var pausing atomic.Bool
		paused, wake := make(chan struct{}), make(chan struct{})
		var afterCommit atomic.Pointer[[]string]
		committed := false
		r := s.relay(func(m message) {
			switch {
			case m.isCommit() && pausing.CompareAndSwap(true, false):
				close(paused)
				<-wake
				committed = true
			case committed && m[1] == 18: // the first request after the commit's answer
				committed = false
				afterCommit.Store(new(s.Dump()))
			}
		})
		old := start(t, r.settings, 6)
		old.enforce(targetOf(flowOf(v4(20000), 0, 63)))
		pausing.Store(true)
		old.Apply(targetOf(flowOf(v4(20000), 6, 0)))
		<-paused

		// The new leader stops at once, so that only the fence can keep the old one out.
		next := start(t, s.dialling(), 9)
		next.enforce(targetOf(flowOf(v4(20000), 0, 63)))
		next.stop()
		want := s.Dump()
		require.Len(t, containing(want, "metadata=0x9/0x9"), 1)
		close(wake)

		assert.ErrorContains(t, old.Confirm(t.Context()), "a leader of generation 9 holds it, and ours is 6")
		assert.Equal(t, want, *afterCommit.Load())
		assert.Error(t, old.try(targetOf()))
		assert.Equal(t, want, s.Dump())
	})
}

func TestAnAbandonedFenceYields(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		const renewal = 500 * time.Millisecond
		quickly := func(c *Controller) { c.renewal = renewal }
		leader := start(t, s.dialling(), 900, quickly)
		leader.enforce(targetOf(flowOf(v4(20000), 0, 63)))
		claimed, want := time.Now(), s.Dump()

		restored := start(t, s.dialling(), 2, quickly)
		restored.Apply(targetOf())
		testenv.Await(t, "the first claim to be too old to count", func() bool {
			require.Equal(t, want, s.Dump(), "a live leader renews its fence")
			return time.Since(claimed) > (missedRenewals+1)*renewal
		})
		leader.stop()
		restored.await("a restored cluster to take over", func(s SwitchStatus) bool { return s.InSync })
		assert.Len(t, containing(s.Dump(), "metadata=0x2/0x2"), 1)
		restored.stop()

		alone := start(t, s.dialling(), 0, quickly)
		alone.Apply(targetOf())
		alone.await("a lone coordinator to take over", func(s SwitchStatus) bool { return s.InSync })
		assert.Equal(t, s.fresh(s.dialling(), targetOf()), s.Dump())
	})
}
