package ovs

import (
	"net"
	"net/netip"
	"runtime"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netns"
)

// ListenUDP opens a socket on the host, which lasts until the test ends.
func (h Host) ListenUDP(address netip.AddrPort) *net.UDPConn {
	h.t.Helper()
	var conn *net.UDPConn
	opened := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so that the thread ends with the goroutine
		opened <- func() error {
			namespace, err := netns.GetFromName(h.name)
			if err != nil {
				return err
			}
			defer namespace.Close()
			if err := netns.Set(namespace); err != nil {
				return err
			}
			conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
			return err
		}()
	}()
	require.NoError(h.t, <-opened)
	h.t.Cleanup(func() { conn.Close() })
	return conn
}
