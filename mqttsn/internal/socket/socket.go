// Package socket moves UDP datagrams in batches, each with its own source
// address and DSCP. On Linux a batch takes one system call.
package socket

import (
	"net"
	"net/netip"
	"sync"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	maxDatagram = 1<<16 - 1
	bufferBytes = 8 << 20
)

// Datagram is one UDP payload and the two ends of its path.
type Datagram struct {
	Remote netip.AddrPort
	// Local is the address that Remote writes to. It is known and needed only
	// on a socket bound to a wildcard address.
	Local netip.Addr
	DSCP  uint8
	Data  []byte
}

// Conn is a bound UDP socket. One goroutine may read while any number write.
type Conn struct {
	udp       *net.UDPConn
	network   string
	multicast multicastRoute
	reader
	writing sync.Mutex
	writer
}

// Listen binds a socket to host:port. An empty host, or ::, takes both IP versions.
func Listen(address string) (*Conn, error) {
	local, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, err
	}
	network := "udp"
	if local.IP.To4() != nil {
		network = "udp4"
	}
	return listen(network, local)
}

// ListenShared binds a socket to a multicast or broadcast group's port, which other programs may use too.
func ListenShared(group netip.AddrPort) (*Conn, error) {
	// Given any multicast address, Go binds the wildcard and lets the port be shared.
	if group.Addr().Is4() {
		return listen("udp4", &net.UDPAddr{IP: net.IPv4allsys, Port: int(group.Port())})
	}
	return listen("udp6", &net.UDPAddr{IP: net.IPv6linklocalallnodes, Port: int(group.Port())})
}

func listen(network string, local *net.UDPAddr) (*Conn, error) {
	udp, err := net.ListenUDP(network, local)
	if err != nil {
		return nil, err
	}
	// The system may grant less, which costs only some tolerance of bursts.
	_ = udp.SetReadBuffer(bufferBytes)
	_ = udp.SetWriteBuffer(bufferBytes)
	c := &Conn{udp: udp, network: network}
	if err := c.prepare(); err != nil {
		udp.Close()
		return nil, err
	}
	return c, nil
}

// Addr returns the address to which the socket is bound.
func (c *Conn) Addr() netip.AddrPort { return unmap(c.udp.LocalAddr().(*net.UDPAddr).AddrPort()) }

// Join has the socket hear a multicast group, on the default interface if via is nil.
func (c *Conn) Join(group netip.Addr, via *net.Interface) error {
	address := &net.UDPAddr{IP: group.AsSlice()}
	if group.Is4() {
		return ipv4.NewPacketConn(c.udp).JoinGroup(via, address)
	}
	return ipv6.NewPacketConn(c.udp).JoinGroup(via, address)
}

// MulticastVia chooses the interface by which datagrams to a multicast group leave.
// Call it before the first Write.
func (c *Conn) MulticastVia(group netip.Addr, via *net.Interface) error {
	c.multicast = multicastRoute{group, via}
	return c.multicast.applyTo(c.udp)
}

type multicastRoute struct {
	group netip.Addr
	via   *net.Interface
}

func (r multicastRoute) applyTo(udp *net.UDPConn) error {
	switch {
	case r.via == nil:
		return nil
	case r.group.Is4():
		return ipv4.NewPacketConn(udp).SetMulticastInterface(r.via)
	}
	return ipv6.NewPacketConn(udp).SetMulticastInterface(r.via)
}

// Read waits for at least one datagram. The batch is valid until the next Read.
func (c *Conn) Read() ([]Datagram, error) { return c.read() }

// Write sends datagrams in order, and returns how many the system refused.
// With merge, neighbours of one size and path may cross the network stack as
// one, to be split by the kernel or the interface.
func (c *Conn) Write(batch []Datagram, merge bool) (refused int) {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.write(batch, merge)
}

// Close closes the socket, and so ends any Read or Write.
func (c *Conn) Close() error {
	err := c.udp.Close()
	c.writing.Lock()
	defer c.writing.Unlock()
	c.closeSpare()
	return err
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
