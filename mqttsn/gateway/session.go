package gateway

import (
	"container/heap"
	"net/netip"
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// address tells clients apart. Only those behind a forwarder have a node.
type address struct {
	remote netip.AddrPort
	node   string
}

// path is how a datagram came, and so how its answer goes.
type path struct {
	address
	local  netip.Addr
	tunnel *tunnel // nil without DTLS
}

// identity is who the sender has proved to be.
func (p path) identity() string {
	if p.tunnel == nil {
		return ""
	}
	return p.tunnel.identity
}

// room is the size of the longest packet that the path can carry.
func (p path) room() int {
	if p.tunnel != nil {
		return maxRecord - p.envelopeSize()
	}
	return maxDatagram - p.envelopeSize()
}

func (p path) envelopeSize() int {
	if p.node == "" {
		return 0
	}
	return 3 + len(p.node)
}

// state is a client's state in §6.14.
type state uint8

const (
	// away is a stored session with no connection, after a DISCONNECT or a loss.
	away state = iota
	active
	asleep
	awake
	// ended is a session that is gone, though its last control packets may still wait.
	ended
)

// session is all that the gateway knows of one client.
type session struct {
	core     *core
	client   *route.Client
	identity string
	// principal is who last had the session.
	principal principal
	state     state
	clean     bool
	will      *will
	// kept is nil unless the session is on disk.
	kept *kept.Session
	// peer is nil while the session has no address.
	peer *peer
	// subscriber is the last that a policy named for this client. It outlasts
	// the flow, so that a port being retired can still hand its subscriptions over.
	subscriber string
	ledger     *check.Ledger[*session]
	resends    *resends

	// requested holds the subscriptions that the broker has yet to confirm.
	requested map[string]*subscription
	// topicsByID is nil until it is needed, which for most subscribers is never.
	topicsByID map[uint16]*clientTopic
	// registered counts the topics that the client itself registered.
	registered                 int
	lastTopicID, lastMessageID uint16
	receipts                   []receipt
	// backlog is nil unless a retained set is too large for the queues.
	backlog *backlog
	// These say what the client has shown that it understands.
	answersRegister, withoutDup bool

	outbox
	// period is the keep-alive, or the sleep's duration.
	period, keepAlive time.Duration
	heardAt, probeAt  time.Duration

	// These recognize late copies of requests.
	recent               []request
	connectedAt, sleptAt time.Duration
	doubtfulSleep        bool

	wakeAt     time.Duration
	timerIndex int
}

// listening reports whether events can be sent to the client now.
func (s *session) listening() bool { return s.state == active || s.state == awake }

func (s *session) nextMessageID() uint16 {
	s.lastMessageID = s.lastMessageID%0xffff + 1
	return s.lastMessageID
}

// sessionAt returns the session that a datagram on this path belongs to, or nil.
func (c *core) sessionAt(from path) *session {
	if s := c.byAddress[from.address]; s != nil && s.identity == from.identity() {
		return s
	}
	return nil
}

func (c *core) newSession(id, identity string) *session {
	s := &session{core: c, identity: identity, outbox: outbox{wait: c.config.Retry}, wakeAt: never}
	s.client = c.NewClient(id, policy.MQTTSN, s, sched.Limits{Events: c.config.Limits.Queue, Bytes: maxHeldBytes})
	s.enter(away)
	c.byID[id] = s
	heap.Push(&c.timers, s)
	return s
}

// hear notes a sign of life. Any packet is one, so a client that acknowledges need not ping.
func (c *core) hear(s *session, from path) {
	s.heardAt, s.unanswered = c.Now, 0
	if s.peer.path != from {
		c.bind(s, from)
	}
}

// bind gives a session its address.
func (c *core) bind(s *session, to path) {
	if other := c.byAddress[to.address]; other != nil && other != s {
		if other.state == active {
			c.lose(other, "another client took its address")
		} else { // a sleeper's port may be reused while it sleeps
			c.suspend(other, asleep)
			c.unbind(other)
		}
	}
	c.unbind(s)
	s.peer = &peer{path: to, core: c, session: s}
	c.byAddress[to.address] = s
	if to.tunnel != nil {
		to.tunnel.sessions++
	}
	// DTLS drops a record that arrives more than 64 places late.
	s.client.InOrder = to.tunnel != nil
	s.become(to.principal())
	s.client.Connect(to.remote)
	s.updateLanes()
}

// unbind takes a session's address away. The caller has stopped sending to it, or gives it another.
func (c *core) unbind(s *session) {
	if s.peer == nil {
		return
	}
	delete(c.byAddress, s.peer.address)
	if s.peer.tunnel != nil {
		s.peer.tunnel.sessions--
	}
	s.client.Disconnect()
	c.setSubscriber(s, "")
	s.peer = nil
}

// Placed implements [route.Session].
func (s *session) Placed() {
	if s.peer != nil {
		s.client.Ticketed = s.peer.fragmentsFrom(s.client.Link())
	}
	if subscriber, _, listed := s.client.Flow(); listed && s.peer.node == "" {
		s.core.setSubscriber(s, subscriber)
	}
	if s.ledger != nil {
		s.ledger.SetLink(s.core.budgetOf(s.client.Link()))
	}
}

// lose deals with a client that went without a word.
func (c *core) lose(s *session, why string) {
	c.config.Logger.Debug("lost a client", "client", s.client.ID, "reason", why)
	if s.will != nil && c.mayWrite(s.principal, s.client.Address(), s.client.ID, s.will.topic, "a will") {
		c.publishWill(lateWill{s.will.event(s.client.ID), s.client.Address(), c.Now + min(c.config.SessionExpiry, never-c.Now)})
	}
	c.disconnect(s)
}

// disconnect ends a clean session, and stores any other until it expires.
func (c *core) disconnect(s *session) {
	if s.clean {
		c.end(s)
		return
	}
	c.suspend(s, away)
	c.unbind(s)
	c.cancelRequests(s)
	s.client.DropWaiting(route.Disconnected, func(item *sched.Item) bool { return item.QoS == 0 })
	s.heardAt = c.Now
	c.schedule(s)
}

// end frees all that a session holds.
func (c *core) end(s *session) {
	s.kept.Delete()
	s.kept = nil
	c.suspend(s, ended)
	c.unbind(s)
	c.cancelRequests(s)
	for _, sub := range s.client.Subscriptions() {
		subscriptionOf(sub).share.Cancel()
	}
	if s.flight.stage == unsent {
		c.abandonFlight(s, route.Disconnected)
	}
	s.client.Close()
	c.closeLedger(s)
	delete(c.byID, s.client.ID)
	heap.Remove(&c.timers, s.timerIndex)
}
