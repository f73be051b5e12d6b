package client

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/priodex/priodex/mqttsn"
)

const (
	firstSearchWait   = 250 * time.Millisecond
	longestSearchWait = 15 * time.Minute
)

// Gateway is a gateway that has made itself known.
type Gateway struct {
	ID      uint8
	Address netip.AddrPort
}

// Discover searches the local network until it hears of a gateway or ctx ends
// (§6.1). The group is a multicast or broadcast address. The interface may be
// nil, for the system's choice. Anybody can answer: use DTLS to know who did.
func Discover(ctx context.Context, group netip.AddrPort, via *net.Interface) (Gateway, error) {
	var listening sync.WaitGroup
	defer listening.Wait()
	sockets, err := discoverySockets(unmap(group), via)
	found, searched := make(chan Gateway, len(sockets)), make(chan struct{}, 1)
	for _, socket := range sockets {
		defer socket.Close()
		listening.Go(func() { hearGateway(socket, found, searched) })
	}
	if err != nil {
		return Gateway{}, fmt.Errorf("searching for a gateway on %v: %w", group, err)
	}
	search, _ := (&mqttsn.Packet{Type: mqttsn.SearchGW, Radius: 1}).AppendBinary(nil)
	for wait := firstSearchWait; ; wait = min(2*wait, longestSearchWait) {
		// The random wait lets one client's search serve all that started together.
		select {
		case gateway := <-found:
			return gateway, nil
		case <-ctx.Done():
			return Gateway{}, fmt.Errorf("no gateway answered on %v: %w", group, errors.Join(ctx.Err(), err))
		case <-time.After(wait/2 + rand.N(wait/2)):
		}
		select {
		case <-searched:
			if wait == firstSearchWait { // later ones go out anyway, for gateways that answer only the asker
				continue
			}
		default:
		}
		_, err = sockets[0].WriteToUDPAddrPort(search, unmap(group))
	}
}

// discoverySockets opens one socket to ask from, and one on the group's port, where most gateways answer.
func discoverySockets(group netip.AddrPort, via *net.Interface) ([]*net.UDPConn, error) {
	network := "udp6"
	if group.Addr().Is4() {
		network = "udp4"
	}
	asker, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	sockets := []*net.UDPConn{asker}
	if !group.Addr().IsMulticast() {
		if shared, err := net.ListenUDP(network, &net.UDPAddr{Port: int(group.Port())}); err == nil { // a gateway here may hold it
			sockets = append(sockets, shared)
		}
		return sockets, nil
	}
	member, err := net.ListenMulticastUDP(network, via, net.UDPAddrFromAddrPort(group))
	if err != nil {
		return sockets, err
	}
	if via != nil && group.Addr().Is4() {
		err = ipv4.NewPacketConn(asker).SetMulticastInterface(via)
	} else if via != nil {
		err = ipv6.NewPacketConn(asker).SetMulticastInterface(via)
	}
	return append(sockets, member), err
}

func hearGateway(socket *net.UDPConn, found chan<- Gateway, searched chan<- struct{}) {
	for buffer := make([]byte, 256); ; {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		p, err := mqttsn.Decode(buffer[:n])
		switch {
		case err != nil:
		case p.Type == mqttsn.SearchGW:
			select {
			case searched <- struct{}{}:
			default:
			}
		case p.Type != mqttsn.Advertise && p.Type != mqttsn.GWInfo:
		case len(p.Data) == 0:
			found <- Gateway{p.GatewayID, unmap(from)}
			return
		default: // another client's answer: an IP address, then a port
			ipEnd := max(0, len(p.Data)-2)
			if ip, ok := netip.AddrFromSlice(p.Data[:ipEnd]); ok {
				found <- Gateway{p.GatewayID, netip.AddrPortFrom(ip, binary.BigEndian.Uint16(p.Data[ipEnd:]))}
				return
			}
		}
	}
}
