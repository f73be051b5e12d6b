package gateway

import (
	"container/heap"
	"net/netip"
	"time"

	"github.com/priodex/priodex/internal/active/check"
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

// peer is the destination of queued packets. Its path never changes, so the
// sender can read it without the lock.
type peer struct {
	path
	// controls counts the queued packets that are not events.
	controls int
	// lastInBatch belongs to the sender.
	lastInBatch int32
}

// state is a client's state in §6.14.
type state uint8

const (
	// away is a stored session with no connection, after a DISCONNECT or a loss.
	away state = iota
	active
	asleep
	awake
	// ended is a session that is gone, though queued events may still point to it.
	ended
)

// session is all that the gateway knows of one client.
type session struct {
	id       string
	identity string
	state    state
	clean    bool
	will     *will
	// peer is nil while the session has no address.
	peer *peer
	placement
	// subscriber is the last that a policy named for this client. It outlasts
	// the flow, so that a port being retired can still hand its subscriptions over.
	subscriber string
	// version rises whenever the treatment of the session's feeds may have changed.
	version uint32
	ledger  *check.Ledger[*session]

	subscriptions map[string]*subscription
	// requested holds the subscriptions that the broker has yet to confirm.
	requested map[string]*subscription
	feeds     map[*topicState]*feed
	// feedsByID is nil until it is needed, which for most subscribers is never.
	feedsByID map[uint16]*feed
	// registered counts the topics that the client itself registered.
	registered                 int
	lastTopicID, lastMessageID uint16
	receipts                   []receipt

	outbox
	// period is the keep-alive, or the sleep's duration.
	period, keepAlive time.Duration
	heardAt, probeAt  time.Duration

	// These recognize late copies of requests.
	recent               []request
	connectedAt, sleptAt time.Duration
	doubtfulSleep        bool

	wakeAt                   time.Duration
	timerIndex, listingIndex int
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
	s := &session{
		id:            id,
		identity:      identity,
		placement:     placement{pacer: c.unpaced},
		subscriptions: map[string]*subscription{},
		feeds:         map[*topicState]*feed{},
		outbox:        outbox{wait: c.config.Retry},
		wakeAt:        never,
	}
	c.byID[id] = s
	heap.Push(&c.timers, s)
	return s
}

// hear notes a sign of life. Any packet is one, so a client that acknowledges need not ping.
func (c *core) hear(s *session, from path) {
	s.heardAt, s.unanswered = c.now, 0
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
	s.peer = &peer{path: to}
	c.byAddress[to.address] = s
	if to.tunnel != nil {
		to.tunnel.sessions++
	}
	if to.node != "" {
		c.forwarded[s] = struct{}{}
	}
	c.listing.add(s)
	c.changed = c.changed || len(s.subscriptions) > 0
	c.adopt(s, c.place(to.remote))
}

func (c *core) unbind(s *session) {
	if s.peer == nil {
		return
	}
	c.recall(s)
	delete(c.byAddress, s.peer.address)
	delete(c.forwarded, s)
	if s.peer.tunnel != nil {
		s.peer.tunnel.sessions--
	}
	c.listing.remove(s)
	c.changed = c.changed || len(s.subscriptions) > 0
	c.setSubscriber(s, "")
	s.peer = nil
}

// lose deals with a client that went without a word.
func (c *core) lose(s *session, why string) {
	c.config.Logger.Debug("lost a client", "client", s.id, "reason", why)
	if s.will != nil {
		c.publishWill(s.will.event())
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
	c.dropHeld(s, disconnected, func(d *delivery) bool { return d.qos == 0 })
	s.heardAt = c.now
	c.schedule(s)
}

// end frees all that a session holds. Its events in a pacer are dropped when their turn comes.
func (c *core) end(s *session) {
	s.state = ended
	c.unbind(s)
	c.cancelRequests(s)
	for _, sub := range s.subscriptions {
		c.unsubscribe(sub)
	}
	c.dropHeld(s, disconnected, func(*delivery) bool { return true })
	if s.flight.stage == awaitingComplete {
		s.flight = flight{}
	} else if s.flight.stage != idle {
		c.abandonFlight(s, disconnected)
	}
	for _, f := range s.feeds {
		c.removeFeed(f)
	}
	c.closeLedger(s)
	delete(c.byID, s.id)
	heap.Remove(&c.timers, s.timerIndex)
}
