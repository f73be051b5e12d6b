package ovs

import (
	"net"
	"net/netip"
	"runtime"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netns"
)

// Do calls f in the host's namespace, where any socket that it opens stays.
func (h Host) Do(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so that the thread ends with the goroutine
		done <- func() error {
			namespace, err := netns.GetFromName(h.name)
			if err != nil {
				return err
			}
			defer namespace.Close()
			if err := netns.Set(namespace); err != nil {
				return err
			}
			return f()
		}()
	}()
	return <-done
}

// ListenUDP opens a socket on the host, which lasts until the test ends.
func (h Host) ListenUDP(address netip.AddrPort) (conn *net.UDPConn) {
	h.t.Helper()
	require.NoError(h.t, h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		return err
	}))
	h.t.Cleanup(func() { conn.Close() })
	return conn
}
