// Package broker is the embedded MQTT broker, for versions 3.1, 3.1.1 and 5.
//
// It keeps everything in memory. A subscriber on the network that falls 8,192
// events behind loses the next ones, which are counted and logged. One in this
// process loses none: the publishers of its events wait for it.
package broker

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"golang.org/x/time/rate"

	"github.com/priodex/priodex/internal/base/writebehind"
)

const (
	maxConnections = 10_000
	// maxSessions includes those that are kept for clients that are away.
	maxSessions      = 20_000
	maxSubscriptions = 1_000_000
	maxPacketBytes   = 1 << 20
	// maxBacklog bounds the events that wait to be written to one client.
	maxBacklog = 8192
	// maxUnacknowledged bounds the QoS 1 and 2 events that are kept for one client.
	maxUnacknowledged = 30_000
	maxRetained       = 100_000
	maxRetainedBytes  = 256 << 20
	sessionLifetime   = 24 * time.Hour
	// localPatience is how long a client in this process may hold publishers up without reading.
	localPatience   = time.Minute
	connectPatience = 10 * time.Second

	networkListener = "network"
	localListener   = "in-process"
)

// Config says where the broker listens and whom it lets in.
type Config struct {
	// Address is a TCP host:port.
	Address string
	// Users maps names to passwords. With none, anybody may connect.
	Users  map[string]string
	TLS    *tls.Config
	Logger *slog.Logger
}

// Broker is a running broker.
type Broker struct {
	server   *mqtt.Server
	listener net.Listener
	log      *slog.Logger
	gate     *gate
	flow     *flowControl
	serving  sync.WaitGroup

	mu     sync.Mutex
	conns  map[net.Conn]bool
	closed bool
}

// Start listens, and serves until Close.
func Start(config Config) (*Broker, error) {
	listener, err := net.Listen("tcp", config.Address)
	if err != nil {
		return nil, fmt.Errorf("listening for MQTT: %w", err)
	}
	if config.TLS != nil {
		listener = tls.NewListener(listener, config.TLS)
	}
	b := &Broker{listener: listener, log: config.Logger, conns: map[net.Conn]bool{}}
	if b.log == nil {
		b.log = slog.Default()
	}
	limits := mqtt.NewDefaultServerCapabilities()
	limits.MaximumPacketSize = maxPacketBytes
	limits.MaximumClientWritesPending = maxBacklog
	limits.MaximumInflight = maxUnacknowledged
	limits.MaximumSessionExpiryInterval = uint32(sessionLifetime.Seconds())
	limits.MaximumMessageExpiryInterval = 1 << 31 // retained messages stay; zero would disregard a publisher's own expiry
	// Mochi's log quotes whole packets, passwords included, so the hooks log in its place.
	b.server = mqtt.New(&mqtt.Options{Capabilities: limits, Logger: slog.New(slog.DiscardHandler), ClientNetWriteBufferSize: 16 << 10})
	b.gate, b.flow = &gate{log: b.log, refusals: seldom()}, &flowControl{log: b.log, drops: seldom()}
	b.SetUsers(config.Users)
	err = errors.Join(b.server.AddHook(&tableLimits{server: b.server, log: b.log, refusals: seldom()}, nil),
		b.server.AddHook(b.gate, nil), b.server.AddHook(b.flow, nil), b.server.AddHook(newSteadyLookup(b.server.Topics), nil),
		b.server.AddHook(&retainLimit{log: b.log, refusals: seldom(), sizes: map[string]int{}}, nil), b.server.Serve())
	if err != nil {
		listener.Close()
		return nil, fmt.Errorf("starting the MQTT broker: %w", err)
	}
	b.serving.Go(b.accept)
	return b, nil
}

// Addr returns the address on which the broker listens.
func (b *Broker) Addr() netip.AddrPort {
	address := b.listener.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// Dial returns a connection from within the process, which needs neither a user nor TLS.
func (b *Broker) Dial() (net.Conn, error) {
	near, far := net.Pipe()
	if err := b.serve(localListener, writebehind.Wrap(far, localPatience)); err != nil {
		near.Close()
		return nil, err
	}
	return near, nil
}

// SetUsers replaces Config.Users, and disconnects the clients that it no longer admits.
func (b *Broker) SetUsers(users map[string]string) { b.gate.setUsers(users) }

// Dropped counts the events that subscribers lost by falling behind.
func (b *Broker) Dropped() uint64 {
	return uint64(atomic.LoadInt64(&b.server.Info.MessagesDropped) + atomic.LoadInt64(&b.server.Info.InflightDropped))
}

// Close disconnects every client, and returns when they have gone.
func (b *Broker) Close() error {
	b.mu.Lock()
	conns, closed := b.conns, b.closed
	b.conns, b.closed = nil, true
	b.mu.Unlock()
	if closed {
		return nil
	}
	err := b.listener.Close()
	b.flow.stopping.Store(true)
	for conn := range conns {
		b.serving.Go(func() { conn.Close() })
	}
	b.serving.Wait()
	return errors.Join(err, b.server.Close())
}

func (b *Broker) accept() {
	crowded := seldom()
	for {
		conn, err := b.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = b.serve(networkListener, conn)
		}
		if err != nil && !errors.Is(err, net.ErrClosed) {
			crowded.Do(func() { b.log.Warn("cannot take an MQTT connection", "error", err) })
			time.Sleep(10 * time.Millisecond) // out of descriptors, most likely
		}
	}
}

func (b *Broker) serve(listener string, conn net.Conn) (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		err = net.ErrClosed
	case listener == networkListener && len(b.conns) >= maxConnections:
		err = fmt.Errorf("the limit is %d connections", maxConnections)
	default:
		err = conn.SetDeadline(time.Now().Add(connectPatience))
	}
	if err != nil {
		conn.Close()
		return err
	}
	b.conns[conn] = true
	b.serving.Go(func() {
		b.logEnd(conn, b.server.EstablishConnection(listener, conn))
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.conns, conn)
	})
	return nil
}

func (b *Broker) logEnd(conn net.Conn, err error) {
	if errors.Is(err, packets.ErrPacketTooLarge) {
		b.log.Warn("disconnected an MQTT client for a packet over the limit", "client", conn.RemoteAddr(), "limit", maxPacketBytes)
	} else if err != nil {
		b.log.Debug("an MQTT connection ended", "client", conn.RemoteAddr(), "error", err)
	}
}

// seldom keeps a repeated warning from flooding the log.
func seldom() *rate.Sometimes { return &rate.Sometimes{Interval: 10 * time.Second} }
