// Package gateway is an MQTT-SN 1.2 gateway to any MQTT broker. It serves all
// its clients over one broker connection, and can shed and prioritize their
// events by a [Policy] so that a narrow link carries what matters most.
//
// The protocol lives in a core that does no I/O and reads no clock. Around it
// run one goroutine that reads datagrams, one that takes the broker's events,
// and one that sends whatever the core says is due.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/internal/socket"
)

// Gateway is a listening gateway. Its methods are safe for concurrent use.
type Gateway struct {
	logger    *slog.Logger
	conn      *socket.Conn
	upstream  *upstream.Broker
	announcer *announcer // nil without discovery
	tunnels   *tunnels   // nil without DTLS

	mu            sync.Mutex
	core          *core
	wake, changed chan struct{}

	// applying orders the calls of Apply, which do most of their work outside mu.
	applying sync.Mutex
	policy   *compiled
}

// Listen checks the configuration and binds the gateway's port. Packets wait
// there until [Gateway.Run], which must be called to release it.
func Listen(config Config) (*Gateway, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	g := &Gateway{wake: make(chan struct{}, 1), changed: make(chan struct{}, 1)}
	g.core = newCore(config, lockedBroker{g}, time.Now())
	g.policy, g.logger = g.core.compiled, g.core.config.Logger
	var err error
	if g.upstream, err = config.Broker.open(g.logger, g.publish); err != nil {
		return nil, err
	}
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
	return g, nil
}

// Addr returns the address on which the gateway listens.
func (g *Gateway) Addr() netip.AddrPort { return g.conn.Addr() }

// Run serves until ctx ends, then disconnects the clients, closes the port and
// returns nil. It keeps trying a broker that is away. Call it once.
func (g *Gateway) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	sent := make(chan struct{})
	group.Go(func() error {
		g.upstream.Run(ctx)
		return nil
	})
	group.Go(func() error {
		defer close(sent)
		return g.sendLoop(ctx)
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
	g.logDiscards(ctx)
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
	g.input(func() {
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

// publish takes the lock for one event at a time, so that a long batch does not hold up the sender.
func (g *Gateway) publish(events []upstream.Event) {
	for i := range events {
		g.input(func() { g.core.publish(&events[i]) })
	}
}

// Apply replaces the policy, which is in force on return, for queued events
// too. It keeps no reference to p. After an error the last policy stands.
func (g *Gateway) Apply(p Policy) error {
	g.applying.Lock()
	defer g.applying.Unlock()
	next, err := compile(p, g.policy)
	if err != nil {
		return fmt.Errorf("gateway policy: %w", err)
	}
	g.policy = next
	g.input(func() { g.core.apply(next) })
	return nil
}

// Admit replaces [Config.Subnets], and disconnects the clients that they leave out.
func (g *Gateway) Admit(subnets []netip.Prefix) { g.input(func() { g.core.admit(subnets) }) }

// Stats returns the counters. Topics are in no particular order.
func (g *Gateway) Stats() Stats {
	topics := makeOutsideLock[TopicStats](g, func() int { return len(g.core.topics.stats) })
	g.lock()
	stats := g.core.stats(topics)
	g.unlock()
	stats.Topics = slices.DeleteFunc(stats.Topics, func(t TopicStats) bool { return t.Events == 0 })
	stats.BrokerConnected = g.upstream.Connected()
	return stats
}

// Sessions returns the clients that are connected or asleep, in no particular
// order. Calls share the lists of subscriptions, which must not be changed.
func (g *Gateway) Sessions() []Session {
	sessions := makeOutsideLock[Session](g, func() int { return len(g.core.listing.entries) })
	g.lock()
	defer g.unlock()
	return g.core.listing.appendTo(sessions)
}

// makeOutsideLock allocates room for a copy of a table, which may take longer than the copying.
func makeOutsideLock[T any](g *Gateway, length func() int) []T {
	g.lock()
	n := length()
	g.unlock()
	return make([]T, 0, n+n/8)
}

// Changed signals that a subscription came or went, or that a topic had its
// first event. Changes that follow one another may share a signal.
func (g *Gateway) Changed() <-chan struct{} { return g.changed }

func (g *Gateway) lock() {
	g.mu.Lock()
	g.core.now = time.Since(g.core.origin)
}

func (g *Gateway) unlock() {
	if g.core.changed {
		g.core.changed = false
		select {
		case g.changed <- struct{}{}:
		default:
		}
	}
	g.mu.Unlock()
}

// input runs a change to the core, and has the sender look at what came of it.
func (g *Gateway) input(change func()) {
	g.lock()
	change()
	g.unlock()
	g.wakeSender()
}

// lockedBroker makes the broker's callbacks inputs of the core.
type lockedBroker struct{ g *Gateway }

func (b lockedBroker) subscribe(sub *subscription) share {
	g := b.g
	ready := func(granted byte, err error) { g.input(func() { g.core.onSubscribed(sub, mqttsn.QoS(granted), err) }) }
	var retained func(upstream.Event)
	if !sub.handedOver {
		retained = func(e upstream.Event) { g.input(func() { g.core.publishRetained(sub, &e) }) }
	}
	return g.upstream.Subscribe(sub.filter, byte(sub.qos), ready, retained)
}

func (b lockedBroker) publish(e upstream.Event, done func(error)) error {
	return b.g.upstream.Publish(e, func(err error) {
		if err != nil || e.QoS > 0 {
			b.g.input(func() { done(err) })
		}
	})
}

func (b lockedBroker) connected() bool { return b.g.upstream.Connected() }
