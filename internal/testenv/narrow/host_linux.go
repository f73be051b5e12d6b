package narrow

import (
	"net"
	"os"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netns"

	"github.com/priodex/priodex/internal/testenv"
)

// Host is one end of a link. Its namespace has no name, so nothing outlives the test,
// and every port in it is free.
type Host struct {
	// IP is the host's address on the link.
	IP        string
	t         testing.TB
	namespace netns.NsHandle
}

func newHost(t testing.TB, ip string) *Host {
	h := &Host{IP: ip, t: t}
	require.NoError(t, onThread(func() (err error) {
		h.namespace, err = netns.New()
		return err
	}))
	t.Cleanup(func() { h.namespace.Close() })
	h.Do(func() { // IPv6 would put packets of its own on the link. A kernel without it sends none.
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0o600)
	})
	h.Run("ip", "link", "set", "lo", "up")
	return h
}

// onThread lets f change the thread's namespace, and then changes it back.
func onThread(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer func() {
		if netns.Set(home) == nil { // otherwise the thread ends with the goroutine
			runtime.UnlockOSThread()
		}
		home.Close()
	}()
	return f()
}

// Do calls f on the host: the sockets that f itself opens and the processes that it
// starts are there. Goroutines that it starts are not.
func (h *Host) Do(f func()) {
	h.t.Helper()
	require.NoError(h.t, onThread(func() error {
		err := netns.Set(h.namespace)
		if err == nil {
			f()
		}
		return err
	}))
}

// Run is [testenv.Run] on the host.
func (h *Host) Run(program string, args ...string) (output string) {
	h.t.Helper()
	h.Do(func() { output = testenv.Run(h.t, program, args...) })
	return output
}

// Start is [testenv.Start] on the host.
func (h *Host) Start(program string, args ...string) (p *testenv.Process) {
	h.t.Helper()
	h.Do(func() { p = testenv.Start(h.t, program, args...) })
	return p
}

// Dial connects from the host to an IP:PORT.
func (h *Host) Dial(network, address string) (conn net.Conn, err error) {
	h.Do(func() { conn, err = net.DialTimeout(network, address, testenv.Patience) })
	return conn, err
}

// Listen opens a TCP port on the host until the test ends.
func (h *Host) Listen(address string) (listener net.Listener) {
	h.t.Helper()
	var err error
	h.Do(func() { listener, err = net.Listen("tcp", address) })
	require.NoError(h.t, err)
	h.t.Cleanup(func() { listener.Close() })
	return listener
}

// AwaitListener is [testenv.AwaitListener] on the host.
func (h *Host) AwaitListener(address string) {
	h.t.Helper()
	h.Do(func() { testenv.AwaitListener(h.t, address) })
}
