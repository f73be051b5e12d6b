package socket

import (
	"context"
	"errors"
	"net"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// renewSpare switches the writer to a new socket on the same port.
//
// Datagrams for a host that no longer answers ARP stay charged to the socket
// that sent them, for seconds. With the usual cap on buffers, two such hosts
// fill it and block every other. A new socket starts with an empty buffer, and
// the kernel still bounds what waits for each host.
func (c *Conn) renewSpare() error {
	c.closeSpare()
	// The port is open to sharing only for this moment, so that a second gateway still finds it taken.
	if err := control(c.udp, sharePort(1)); err != nil {
		return err
	}
	defer control(c.udp, sharePort(0)) //nolint:errcheck // it has just worked

	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return controlRaw(raw, sharePort(1)) }}
	conn, err := config.ListenPacket(context.Background(), c.network, c.udp.LocalAddr().String())
	if err != nil {
		return err
	}
	spare := conn.(*net.UDPConn)
	err = control(spare, func(fd int) error {
		// Have the first socket of the group take every datagram.
		first := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &first)
	})
	if err = errors.Join(err, spare.SetWriteBuffer(bufferBytes), c.multicast.applyTo(spare)); err != nil {
		spare.Close()
		return err
	}
	c.spare = ipv4.NewPacketConn(spare)
	return nil
}

func (c *Conn) closeSpare() {
	if c.spare != nil {
		c.spare.Close()
		c.spare = nil
	}
}

func sharePort(on int) func(fd int) error {
	return func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, on) }
}

func control(conn *net.UDPConn, change func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return controlRaw(raw, change)
}

func controlRaw(raw syscall.RawConn, change func(fd int) error) (err error) {
	if closed := raw.Control(func(fd uintptr) { err = change(int(fd)) }); closed != nil {
		return closed
	}
	return err
}
