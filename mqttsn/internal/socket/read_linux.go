package socket

import (
	"net"
	"net/netip"
	"os"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	readBatch   = 16
	controlSize = 128 // room for every control message that we send or ask for
)

type reader struct {
	// batches serves IPv6 too: its batch calls do not look at the version.
	batches  *ipv4.PacketConn
	incoming [readBatch]ipv4.Message
	received [readBatch]Datagram
}

func (c *Conn) prepare() error {
	c.batches = ipv4.NewPacketConn(c.udp)
	for i := range c.incoming {
		c.incoming[i] = ipv4.Message{Buffers: [][]byte{make([]byte, maxDatagram)}, OOB: make([]byte, controlSize)}
	}
	return control(c.udp, func(fd int) error {
		// This passes the system's cap on buffers, if the process has the right to.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferBytes)
		_, unsupported := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT)
		c.canMerge = unsupported == nil
		bound := c.Addr().Addr()
		if !bound.IsUnspecified() {
			return nil
		}
		err := unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_PKTINFO, 1)
		if bound.Is6() && err == nil {
			err = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
		}
		return os.NewSyscallError("setsockopt", err)
	})
}

func (c *Conn) read() ([]Datagram, error) {
	n, err := c.batches.ReadBatch(c.incoming[:], 0)
	if err != nil {
		return nil, err
	}
	for i, m := range c.incoming[:n] {
		c.received[i] = Datagram{
			Remote: unmap(m.Addr.(*net.UDPAddr).AddrPort()),
			Local:  replyAddress(m.OOB[:m.NN]),
			Data:   m.Buffers[0][:m.N],
		}
	}
	return c.received[:n], nil
}

// replyAddress finds, among a datagram's control messages, the address from which to answer it.
func replyAddress(control []byte) netip.Addr {
	for len(control) > 0 {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		switch {
		case header.Level == unix.SOL_IP && header.Type == unix.IP_PKTINFO:
			// ipi_spec_dst, which is one of our addresses even for a broadcast.
			return netip.AddrFrom4([4]byte(data[4:]))
		case header.Level == unix.SOL_IPV6 && header.Type == unix.IPV6_PKTINFO:
			if to := netip.AddrFrom16([16]byte(data)); !to.Is4In6() && !to.IsMulticast() {
				return to
			}
		}
		control = rest
	}
	return netip.Addr{}
}
