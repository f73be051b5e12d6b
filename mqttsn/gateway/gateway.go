// Package gateway is an MQTT-SN 1.2 gateway to any MQTT broker. It serves all
// its clients over one broker connection, and can shed and prioritize their
// events by a [Policy] so that a narrow link carries what matters most.
//
// The protocol lives in a core that does no I/O and reads no clock, on the
// routing table and scheduler that all of priodex's protocols share. Around it
// run one goroutine that reads datagrams, and one that sends what has had its turn.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn/internal/socket"
)

// Gateway is a listening gateway. Its methods are safe for concurrent use.
type Gateway struct {
	logger *slog.Logger
	conn   *socket.Conn
	hub    *hub.Hub
	// upstream is nil if the hub came with a broker.
	upstream  *upstream.Broker
	announcer *announcer // nil without discovery
	tunnels   *tunnels   // nil without DTLS

	// core is under the hub's lock.
	core *core
	wake chan struct{}
}

// Listen checks the configuration and binds the gateway's port. Packets wait
// there until [Gateway.Run], which must be called to release it.
func Listen(config Config) (*Gateway, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	g := &Gateway{hub: config.Hub, logger: config.withDefaults().Logger, wake: make(chan struct{}, 1)}
	var err error
	if g.hub == nil {
		g.hub = hub.New(route.Limits{Topics: config.Limits.Topics, Streams: config.Limits.TopicIDs}, g.logger)
	}
	if g.hub.Broker == nil {
		var store upstream.Store
		if config.Store != nil {
			store = outsideStore{g.hub, config.Store, new(uint64)}
		}
		if g.upstream, err = config.Broker.open(g.logger, g.hub.Publish, store); err != nil {
			return nil, err
		}
		g.hub.Broker = outside{g.upstream}
	}
	g.core = newCore(config, g.hub.Table, lockedBroker{g}, g.hub.Origin, g.wakeSender)
	if g.conn, err = socket.Listen(config.Address); err != nil {
		return nil, fmt.Errorf("listening for MQTT-SN: %w", err)
	}
	if config.DTLS != nil {
		g.tunnels = newTunnels(g, config.DTLS)
	}
	if config.Discovery != nil {
		if g.announcer, err = newAnnouncer(g, *config.Discovery); err != nil {
			g.conn.Close()
			return nil, fmt.Errorf("discovery: %w", err)
		}
	}
	g.core.brokerLogs = g.upstream != nil
	g.hub.Do(g.core.restore)
	g.hub.Report(func(stats *Stats) {
		if stats.Checks = CheckStats(g.core.checks.Stats()); g.upstream != nil {
			stats.BrokerIncidents = g.upstream.Incidents()
		}
	})
	return g, nil
}

// Addr returns the address on which the gateway listens.
func (g *Gateway) Addr() netip.AddrPort { return g.conn.Addr() }

// Run serves until ctx ends, then disconnects the clients, closes the port and
// returns nil. It keeps trying a broker that is away. Call it once.
func (g *Gateway) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	sent := make(chan struct{})
	if g.upstream != nil {
		group.Go(func() error { return g.hub.Run(ctx) })
		group.Go(func() error {
			g.upstream.Run(ctx)
			return nil
		})
	}
	group.Go(func() error {
		defer close(sent)
		g.sendLoop(ctx)
		return nil
	})
	group.Go(func() error {
		<-ctx.Done()
		select {
		case <-sent:
		case <-time.After(time.Second): // closing the socket frees a sender that is blocked
		}
		g.conn.Close()
		if g.tunnels != nil {
			g.tunnels.close()
		}
		return nil
	})
	group.Go(func() error { return readLoop(g.conn, g.receive) })
	if g.announcer != nil {
		g.announcer.start(ctx, group)
	}
	return group.Wait()
}

// readLoop hands on batches of datagrams until the socket is closed.
func readLoop(conn *socket.Conn, handle func([]socket.Datagram)) error {
	const maxFailures = 1000
	for failures := 0; ; {
		batch, err := conn.Read()
		switch {
		case err == nil:
			failures = 0
			handle(batch)
		case errors.Is(err, net.ErrClosed):
			return nil
		case failures >= maxFailures:
			return fmt.Errorf("reading MQTT-SN: %w", err)
		default: // some systems report one client's trouble as the socket's
			failures++
		}
	}
}

func (g *Gateway) receive(batch []socket.Datagram) {
	g.hub.Do(func() {
		for _, d := range batch {
			from := path{address: address{remote: d.Remote}, local: d.Local}
			if g.tunnels == nil || g.announcer != nil && isDiscovery(d.Data) {
				g.core.receive(from, d.Data)
			} else {
				g.tunnels.receive(from, d.Data)
			}
		}
	})
}

// Apply replaces the policy, which is in force on return, for queued events
// too. It keeps no reference to p. After an error the last policy stands.
func (g *Gateway) Apply(p Policy) error { return g.hub.Apply(p) }

// Admit replaces [Config.Subnets], and disconnects the clients that they leave out.
func (g *Gateway) Admit(subnets []netip.Prefix) { g.hub.Do(func() { g.core.admit(subnets) }) }

// Stats returns the counters. Topics are in no particular order.
func (g *Gateway) Stats() Stats { return g.hub.Stats() }

// Sessions returns the clients that are connected or asleep, in no particular
// order. Calls share the lists of subscriptions, which must not be changed.
func (g *Gateway) Sessions() []Session { return g.hub.Sessions() }

// Changed signals that a subscription came or went, or that a topic had its
// first event. Changes that follow one another may share a signal.
func (g *Gateway) Changed() <-chan struct{} { return g.hub.Changed() }

// lockedBroker makes the broker's callbacks inputs of the core.
type lockedBroker struct{ g *Gateway }

func (b lockedBroker) subscribe(sub *subscription) share {
	h, c := b.g.hub, b.g.core
	ready := func(granted byte, err error) { h.Do(func() { c.onSubscribed(sub, granted, err) }) }
	var retained func(message.Message)
	if !sub.handedOver && !sub.restored {
		retained = func(m message.Message) { h.Do(func() { c.onRetained(sub, &m) }) }
	}
	share := h.Broker.Subscribe(sub.Filter, sub.QoS, ready, retained)
	if revocable, ok := share.(*upstream.Subscription); ok {
		revocable.OnRevoked(func(err error) { h.Do(func() { c.onRevoked(sub, err) }) })
	}
	return share
}

func (b lockedBroker) publish(m message.Message, done func(error)) error {
	return b.g.hub.Broker.Publish(m, func(err error) {
		if err != nil || m.QoS > 0 {
			b.g.hub.Do(func() { done(err) })
		}
	})
}

func (b lockedBroker) connected() bool { return b.g.hub.Broker.Connected() }
