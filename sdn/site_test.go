//go:build linux

package sdn

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
	"github.com/priodex/priodex/plan"
)

// site is a real bridge, with a gateway's host on port 1 and a subscriber's on port 2.
type site struct {
	*ovs.Bridge
	t          testing.TB
	subscriber ovs.Host
}

func newSite(t testing.TB) *site {
	bridge := ovs.Start(t).AddBridge("br0", 1)
	bridge.Attach("gw", 1, "198.18.0.1/24", "2001:db8::1/64")
	s := &site{Bridge: bridge, t: t, subscriber: bridge.AddHost("sub", 2, "198.18.0.2/24", "2001:db8::2/64")}
	bridge.Forward()
	return s
}

// onSite runs a test with a site of its own.
func onSite(t *testing.T, body func(t *testing.T, s *site)) {
	testenv.Isolated(t, func(t *testing.T) { body(t, newSite(t)) })
}

// dialling returns settings that reach the bridge's own socket, and audit it often.
func (s *site) dialling() Settings {
	return Settings{Listen: ListenOff, Dial: []string{s.Socket()}, Audit: plan.Duration(200 * time.Millisecond)}
}

// running is a controller at work.
type running struct {
	*Controller
	t    testing.TB
	logs *testenv.Output
	stop func()
}

func start(t testing.TB, settings Settings, generation uint64, adjust ...func(*Controller)) *running {
	r := &running{t: t, logs: &testenv.Output{}}
	logger := slog.New(slog.NewTextHandler(r.logs, &slog.HandlerOptions{Level: slog.LevelDebug}))
	var err error
	r.Controller, err = NewController(settings, Options{Generation: generation, Logger: logger})
	require.NoError(t, err)
	for _, f := range adjust {
		f(r.Controller)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var runner sync.WaitGroup
	runner.Go(func() { assert.NoError(t, r.Run(ctx)) })
	r.stop = func() {
		cancel()
		runner.Wait()
	}
	t.Cleanup(func() {
		r.stop()
		if log := r.logs.String(); t.Failed() {
			t.Logf("controller:\n%s", log[max(0, len(log)-4000):])
		}
	})
	return r
}

// try applies a target, waits for its switches to connect, and returns their verdict.
func (r *running) try(target Target) error {
	r.t.Helper()
	r.Apply(target)
	testenv.Await(r.t, "the switches to connect", func() bool {
		return !slices.ContainsFunc(r.Status(), func(s SwitchStatus) bool { return !s.Connected })
	})
	ctx, cancel := context.WithTimeout(r.t.Context(), testenv.Patience)
	defer cancel()
	return r.Confirm(ctx)
}

func (r *running) enforce(target Target) {
	r.t.Helper()
	require.NoError(r.t, r.try(target))
}

func (r *running) await(what string, done func(SwitchStatus) bool) {
	r.t.Helper()
	testenv.Await(r.t, what, func() bool {
		statuses := r.Status()
		return len(statuses) > 0 && done(statuses[0])
	})
}

// awaitAudit waits until every flow's counters have been read after now.
func (r *running) awaitAudit(flows int) (counters map[netip.AddrPort]Counter) {
	r.t.Helper()
	since := time.Now()
	testenv.Await(r.t, "an audit", func() bool {
		counters = r.Counters()
		fresh := 0
		for _, counter := range counters {
			if counter.Read.After(since) {
				fresh++
			}
		}
		return fresh == flows && len(counters) == flows
	})
	return counters
}

// fresh returns what ovs-ofctl makes of a target's listing on an empty bridge that forwards.
func (s *site) fresh(settings Settings, target Target) []string {
	s.t.Helper()
	listings, err := List(settings, target)
	require.NoError(s.t, err)
	scratch := s.AddBridge("scratch", 99)
	defer s.Vsctl("del-br", "scratch")
	scratch.Forward()
	for _, meter := range listings[0].Meters {
		scratch.Ofctl("add-meter", meter)
	}
	scratch.Ofctl("add-groups", writeLines(s.t, listings[0].Groups))
	scratch.Ofctl("add-flows", writeLines(s.t, listings[0].Flows))
	return scratch.Dump()
}

func containing(lines []string, text string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return !strings.Contains(line, text) })
}

// settle empties the datapath's cache, which follows the rules a moment late.
func (s *site) settle() { testenv.Run(s.t, "ovs-appctl", "revalidator/purge") }
