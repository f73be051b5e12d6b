package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxDatagram is the most that UDP carries over IPv4.
	maxDatagram = 65507
	// longestHeader is that of a long PUBLISH.
	longestHeader = 9
	// socketBuffer absorbs a burst while the client's goroutine is not running. The system may grant less.
	socketBuffer = 1 << 20
)

func errTooLong(size int) error { return fmt.Errorf("%d bytes do not fit in a datagram", size) }

// link carries packets to and from the gateway.
type link struct {
	config  *Config
	receive func(*mqttsn.Packet, error)
	socket  net.PacketConn
	gateway atomic.Pointer[net.UDPAddr]
	tunnel  atomic.Pointer[tunnel]
	closed  atomic.Bool
	stopped chan struct{}
	out     []byte
}

func openLink(ctx context.Context, config *Config, receive func(*mqttsn.Packet, error)) (*link, error) {
	l := &link{config: config, receive: receive, socket: config.Conn, stopped: make(chan struct{})}
	var err error
	if config.Local != "" {
		if l.socket, err = net.ListenPacket("udp", config.Local); err != nil {
			return nil, err
		}
	}
	if err = l.resolve(ctx); err == nil && l.socket == nil {
		local, network := &net.UDPAddr{}, "udp6"
		if l.gateway.Load().IP.To4() != nil {
			network = "udp4"
		}
		if l.gateway.Load().IP.IsLoopback() {
			local.IP = loopback(network == "udp4").AsSlice()
		}
		l.socket, err = net.ListenPacket(network, local.String())
	}
	if config.Conn == nil && l.socket != nil {
		_ = l.socket.(*net.UDPConn).SetReadBuffer(socketBuffer) // the default works too
		if err != nil {
			l.socket.Close()
		}
	}
	return l, err
}

func loopback(v4 bool) netip.Addr {
	if v4 {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return netip.IPv6Loopback()
}

// resolve finds an address of the gateway that the socket can reach, preferring IPv4.
func (l *link) resolve(ctx context.Context) error {
	host, service, err := net.SplitHostPort(l.config.Gateway)
	if err != nil {
		return fmt.Errorf("the gateway must be given as host:port: %w", err)
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return err
	}
	literal, err := netip.ParseAddr(host)
	addresses := []netip.Addr{literal}
	if host == "" || literal.IsUnspecified() { // as a gateway on this machine reports its own address
		addresses = []netip.Addr{loopback(true), loopback(false)}
	} else if err != nil {
		if addresses, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host); err != nil {
			return err
		}
	}
	if l.socket != nil {
		if local := addrPort(l.socket.LocalAddr()).Addr(); local.IsValid() && local != netip.IPv6Unspecified() {
			addresses = slices.DeleteFunc(addresses, func(a netip.Addr) bool { return a.Unmap().Is4() != local.Is4() })
		}
	}
	if len(addresses) == 0 {
		return fmt.Errorf("the gateway %s cannot be reached from %v, which has the other version of IP", l.config.Gateway, l.socket.LocalAddr())
	}
	best := addresses[max(0, slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Unmap().Is4() }))]
	l.gateway.Store(net.UDPAddrFromAddrPort(netip.AddrPortFrom(best.Unmap(), uint16(port))))
	return nil
}

func addrPort(address net.Addr) netip.AddrPort {
	udp, _ := address.(*net.UDPAddr)
	return unmap(udp.AddrPort())
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// renew prepares the link for a CONNECT.
func (l *link) renew(ctx, session context.Context, first bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(session, cancel)()
	if !first {
		_ = l.resolve(ctx) // while names cannot be looked up, the old address is the best guess
	}
	return l.secure(ctx)
}

// listen reads the socket until close, or until it fails for good.
func (l *link) listen() error {
	defer close(l.stopped)
	size := l.config.MaxPacket
	if l.config.DTLS != nil {
		size = maxRecord
	}
	read := func(buffer []byte) (int, netip.AddrPort, error) {
		n, from, err := l.socket.ReadFrom(buffer)
		return n, addrPort(from), err
	}
	if udp, ok := l.socket.(*net.UDPConn); ok {
		read = udp.ReadFromUDPAddrPort // which does not allocate
	}
	var packet mqttsn.Packet
	for buffer := make([]byte, size); ; {
		n, from, err := read(buffer)
		_, transient := errors.AsType[syscall.Errno](err) // some systems report ICMP errors and truncation here
		gateway := l.gateway.Load().AddrPort()
		switch {
		case l.closed.Load():
			return nil
		case transient:
			time.Sleep(time.Millisecond)
		case err != nil:
			return err
		case from.Port() != gateway.Port() || from.Addr().Unmap().WithZone("") != gateway.Addr().Unmap().WithZone(""):
		case l.config.DTLS == nil:
			l.decode(buffer[:n], &packet)
		default:
			l.tunnel.Load().feed(buffer[:n])
		}
	}
}

func (l *link) decode(datagram []byte, packet *mqttsn.Packet) {
	if l.config.Node != nil {
		envelope, inner, err := mqttsn.Unwrap(datagram)
		if err != nil || !bytes.Equal(envelope.Node, l.config.Node) {
			return
		}
		datagram = inner
	}
	var err error
	*packet, err = mqttsn.Decode(datagram)
	l.receive(packet, err)
}

// send is not safe for concurrent use.
func (l *link) send(p *mqttsn.Packet) (err error) {
	out, limit := l.out[:0], maxDatagram
	if l.config.Node != nil {
		if out, err = (mqttsn.Envelope{Node: l.config.Node}).AppendBinary(out); err != nil {
			return err
		}
	}
	if out, err = p.AppendBinary(out); err != nil {
		return err
	}
	if l.config.DTLS != nil {
		limit = maxSecured
	}
	if len(out) > limit {
		return errTooLong(len(out))
	}
	if l.out = out; l.config.DTLS != nil {
		err = l.tunnel.Load().write(out)
	} else {
		_, err = l.socket.WriteTo(out, l.gateway.Load())
	}
	if err != nil {
		l.config.Logger.Debug("cannot send to the MQTT-SN gateway", "gateway", l.config.Gateway, "error", err)
	}
	return nil
}

// close stops listen, and leaves the caller's socket as it was given.
func (l *link) close() {
	l.closed.Store(true)
	l.tunnel.Swap(nil).close()
	if l.config.Conn == nil {
		l.socket.Close()
	} else if l.socket.SetReadDeadline(time.Unix(1, 0)) == nil { // if not, it is closed
		<-l.stopped
		_ = l.socket.SetReadDeadline(time.Time{})
	}
}
