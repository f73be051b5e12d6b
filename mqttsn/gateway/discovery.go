package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/internal/socket"
)

// Discovery lets clients find the gateway (§6.1).
type Discovery struct {
	// Group is the multicast or broadcast address and port at which clients
	// listen and search. With none, only searches sent to the gateway are answered.
	Group netip.AddrPort
	// Interface names the interface of a multicast group, if it is not the default.
	Interface string
	GatewayID uint8
	// Interval is the time between advertisements: 15 minutes.
	Interval time.Duration
}

func (d *Discovery) validate() error {
	switch group := d.Group.Addr(); {
	case d.Interval != 0 && (d.Interval < time.Second || d.Interval > longestPeriod):
		return fmt.Errorf("discovery.interval: must be from 1s to %v, not %v", longestPeriod, d.Interval)
	case group.IsValid() && d.Group.Port() == 0:
		return errors.New("discovery.group: needs a port")
	case group.Is6() && !group.IsMulticast():
		return fmt.Errorf("discovery.group: %v is not a multicast address", group)
	}
	return nil
}

// onSearch answers the searcher itself, and at most once a second the group,
// where the specification has all searchers listen.
func (c *core) onSearch(from path) {
	d := c.config.Discovery
	if d == nil {
		c.Discard(route.Unexpected)
		return
	}
	answer := mqttsn.Packet{Type: mqttsn.GWInfo, GatewayID: d.GatewayID}
	c.replyTo(from, answer)
	if from.node == "" && from.tunnel == nil && c.Now >= c.nextGWInfo {
		c.nextGWInfo = c.Now + time.Second
		c.announce(answer)
	}
}

func (c *core) announce(p mqttsn.Packet) {
	if group := c.config.Discovery.Group; group.IsValid() {
		c.replyTo(path{address: address{remote: group}}, p)
	}
}

func isDiscovery(datagram []byte) bool {
	return len(datagram) > 1 && int(datagram[0]) == len(datagram) && mqttsn.Type(datagram[1]) <= mqttsn.GWInfo
}

// announcer advertises the gateway, and hears the searches that its own port would not.
type announcer struct {
	g *Gateway
	Discovery
	conn *socket.Conn // nil if the gateway's port hears the group
}

func newAnnouncer(g *Gateway, d Discovery) (a *announcer, err error) {
	a = &announcer{g: g, Discovery: d}
	a.Interval = cmp.Or(a.Interval, 15*time.Minute)
	if !d.Group.IsValid() {
		return a, nil
	}
	group, own := d.Group.Addr(), g.Addr()
	if own.Addr().Is4() != group.Is4() && own.Addr() != netip.IPv6Unspecified() {
		return nil, fmt.Errorf("a gateway at %v cannot reach the group %v", own, group)
	}
	var via *net.Interface
	if d.Interface != "" {
		if via, err = net.InterfaceByName(d.Interface); err != nil {
			return nil, fmt.Errorf("interface %q: %w", d.Interface, err)
		}
		if err := g.conn.MulticastVia(group, via); err != nil {
			return nil, err
		}
	}
	listener := g.conn
	if !own.Addr().IsUnspecified() || own.Port() != d.Group.Port() {
		if a.conn, err = socket.ListenShared(d.Group); err != nil {
			return nil, err
		}
		listener = a.conn
	}
	if group.IsMulticast() {
		if err = listener.Join(group, via); err != nil && a.conn != nil {
			a.conn.Close()
		}
	}
	return a, err
}

func (a *announcer) start(ctx context.Context, group *errgroup.Group) {
	if a.conn != nil {
		context.AfterFunc(ctx, func() { a.conn.Close() })
		group.Go(func() error { return readLoop(a.conn, a.receive) })
	}
	group.Go(func() error {
		advertisement := mqttsn.Packet{Type: mqttsn.Advertise, GatewayID: a.GatewayID, Duration: uint16(a.Interval / time.Second)}
		for {
			// A gateway advertises only while it has its broker.
			wait := 100 * time.Millisecond
			if a.g.upstream.Connected() {
				a.g.hub.Do(func() { a.g.core.announce(advertisement) })
				wait = a.Interval
			}
			select {
			case <-time.After(wait):
			case <-ctx.Done():
				return nil
			}
		}
	})
}

// receive takes only searches from the group's socket. They are answered from
// the gateway's own port, which is how the client learns where it is.
func (a *announcer) receive(batch []socket.Datagram) {
	a.g.hub.Do(func() {
		for _, d := range batch {
			if isDiscovery(d.Data) {
				a.g.core.receive(path{address: address{remote: d.Remote}}, d.Data)
			}
		}
	})
}
