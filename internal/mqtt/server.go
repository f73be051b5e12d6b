// Package mqtt serves MQTT 3.1, 3.1.1 and 5 clients over TCP, TLS and WebSocket.
//
// A session is a client of the hub's routing table, so its events pass the same
// scheduler as every other protocol's. It is asked for a packet only when its
// connection has room for one, which lets a valuable event overtake until the last moment.
//
// Each connection has a goroutine that reads while it is active, and one that writes
// while there is something to write. All other state is under the hub's lock.
package mqtt

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
)

// Config says where a server listens and whom it lets in.
type Config struct {
	// Address is a TCP host:port. WebSocket clients use the same one.
	Address string
	// TLS, if set, is required of every client.
	TLS *tls.Config
	Access
	Limits Limits
	// Hub must have its Broker.
	Hub *hub.Hub
	// Store, if set, keeps sessions on disk. Its lock must be the hub.
	Store  *kept.Store
	Logger *slog.Logger
}

// Limits bound a server's memory. A zero field takes its default.
type Limits struct {
	// Sessions bounds the sessions, connected or kept, and apart from them the connections: 50,000.
	Sessions int
	// PacketBytes bounds a packet from a client: 1 MiB.
	PacketBytes int
	// QueueBytes bounds the events that wait for one session: 128 MiB.
	QueueBytes int
	// SessionExpiry is the longest that a session is kept while its client is away: 24 h.
	SessionExpiry time.Duration
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Sessions: cmp.Or(l.Sessions, 50_000), PacketBytes: cmp.Or(l.PacketBytes, 1<<20),
		QueueBytes: cmp.Or(l.QueueBytes, 128<<20), SessionExpiry: cmp.Or(l.SessionExpiry, 24*time.Hour),
	}
}

// Embedded is a [hub.Broker] in this process, which a server uses with no queue between. Its methods need the hub's lock.
type Embedded interface {
	// Route retains a valid message and offers it to its subscribers. From may be nil.
	Route(m *message.Message, from *route.Client) error
	// RetainedNames lists the topics under a filter that have a retained message.
	RetainedNames(filter string) []string
	// Retained returns a topic's retained message.
	Retained(name string) (message.Message, bool)
}

// Server is a running listener.
type Server struct {
	hub   *hub.Hub
	table *route.Table
	// embedded is nil in front of an outside broker.
	embedded Embedded
	store    *kept.Store
	limits   Limits
	tls      *tls.Config
	log      *slog.Logger
	listener net.Listener
	poller   *poller
	running  sync.WaitGroup

	access   Access
	conns    map[*conn]struct{}
	parked   map[int32]*conn
	sessions map[string]*session
	// claimed sums the weights that each user's subscriptions state.
	claimed map[string]float64
	// behind is a connection on this host that the latest event found with a backlog.
	behind *conn
	// waitingWills counts those that the broker could not take yet.
	waitingWills int
	quietUntil   map[string]time.Duration
	restoring    bool
	closed       bool
}

// Listen restores the kept sessions, and serves until Close.
func Listen(config Config) (*Server, error) {
	listener, err := net.Listen("tcp", config.Address)
	if err != nil {
		return nil, fmt.Errorf("listening for MQTT: %w", err)
	}
	s := newServer(config)
	s.listener = listener
	if s.poller = newPoller(); s.poller != nil {
		s.running.Go(func() { s.poller.run(s.unparkAll) })
	}
	s.running.Go(s.accept)
	return s, nil
}

func newServer(config Config) *Server {
	s := &Server{
		hub: config.Hub, table: config.Hub.Table, store: config.Store, limits: config.Limits.withDefaults(), tls: config.TLS,
		log: cmp.Or(config.Logger, slog.Default()), access: config.Access,
		conns: map[*conn]struct{}{}, parked: map[int32]*conn{}, sessions: map[string]*session{}, claimed: map[string]float64{}, quietUntil: map[string]time.Duration{},
	}
	s.embedded, _ = s.hub.Broker.(Embedded)
	s.hub.Do(s.restore)
	return s
}

// Addr returns the address on which the server listens.
func (s *Server) Addr() netip.AddrPort { return addressOf(s.listener.Addr()) }

// Dial returns a connection from within the process, which needs neither a user nor TLS.
func (s *Server) Dial() (net.Conn, error) {
	near, far := net.Pipe()
	if err := s.serve(far, true); err != nil {
		return nil, errors.Join(err, near.Close())
	}
	return near, nil
}

// Dropped counts the events that clients of any protocol lost to the bounds on their queues.
func (s *Server) Dropped() (count uint64) {
	s.hub.Do(func() { count = s.table.Discards[route.ClientFull] })
	return count
}

// Close disconnects every client, and returns when they have gone. Kept sessions stay in the store.
func (s *Server) Close() (err error) {
	first := false
	s.hub.Do(func() {
		if s.closed {
			return
		}
		s.closed, first = true, true
		for c := range s.conns {
			c.close(packet.Errorf(packet.ServerShuttingDown, "the server is stopping"))
		}
		for _, session := range s.sessions {
			session.stopTimer()
		}
	})
	if first {
		if err = s.listener.Close(); s.poller != nil {
			s.poller.close()
		}
	}
	s.running.Wait()
	return err
}

func (s *Server) accept() {
	for {
		raw, err := s.listener.Accept()
		if err == nil {
			err = s.serve(raw, false)
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.hub.Do(func() { s.warn("cannot take an MQTT connection", "error", err) })
			time.Sleep(10 * time.Millisecond) // out of descriptors, most likely
		}
	}
}

func (s *Server) serve(raw net.Conn, inProcess bool) (err error) {
	c := newConn(s, raw, inProcess)
	s.hub.Lock()
	defer s.hub.Unlock()
	switch {
	case s.closed:
		err = net.ErrClosed
	case len(s.conns) >= s.limits.Sessions && !inProcess:
		s.table.Discard(route.ClientLimit)
		err = fmt.Errorf("the limit is %d connections", s.limits.Sessions)
	default:
		err = raw.SetDeadline(time.Now().Add(connectPatience))
	}
	if err != nil {
		raw.Close()
		return err
	}
	s.conns[c] = struct{}{}
	s.running.Go(func() { c.readOn(c.open()) })
	return nil
}

// warn logs each kind of message at most once a second, and outside the lock.
func (s *Server) warn(text string, args ...any) {
	if now := s.table.Now; now >= s.quietUntil[text] && !s.closed {
		s.quietUntil[text] = now + time.Second
		s.running.Go(func() { s.log.Warn(text, args...) })
	}
}

// now is the time at which the lock was taken.
func (s *Server) now() time.Time { return s.hub.Origin.Add(s.table.Now) }

// later runs a step under the lock after a while, unless the server has closed.
func (s *Server) later(wait time.Duration, step func()) *time.Timer {
	return time.AfterFunc(wait, func() {
		s.hub.Do(func() {
			if !s.closed {
				step()
			}
		})
	})
}

// addressOf gives a connection within the process the loopback address.
func addressOf(address net.Addr) netip.AddrPort {
	tcp, ok := address.(*net.TCPAddr)
	if !ok {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 0)
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
}
