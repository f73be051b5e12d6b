package ovs

import (
	"testing"

	"github.com/priodex/priodex/internal/testenv"
)

// Host is a network namespace plugged into a bridge.
type Host struct {
	t    testing.TB
	name string // empty for the test's own namespace
}

// NewHost makes a network namespace that has only its loopback interface.
func NewHost(t testing.TB, name string) Host {
	t.Helper()
	testenv.Run(t, "ip", "netns", "add", name)
	host := Host{t: t, name: name}
	host.Run("ip", "link", "set", "lo", "up")
	return host
}

func (h Host) command(program string, args []string) (string, []string) {
	if h.name == "" {
		return program, args
	}
	return "ip", append([]string{"netns", "exec", h.name, program}, args...)
}

// Run is [testenv.Run] on the host.
func (h Host) Run(program string, args ...string) string {
	h.t.Helper()
	program, args = h.command(program, args)
	return testenv.Run(h.t, program, args...)
}

// Start is [testenv.Start] on the host.
func (h Host) Start(program string, args ...string) *testenv.Process {
	h.t.Helper()
	program, args = h.command(program, args)
	return testenv.Start(h.t, program, args...)
}
