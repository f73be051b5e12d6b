package gateway

import (
	"cmp"
	"slices"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxHeldBytes bounds what all sessions hold. Past it each may hold only
	// minHeld events, so that the clients that keep up lose nothing to those that do not.
	maxHeldBytes = 64 << 20
	minHeld      = 16
	// heldOverhead is what a held event costs beyond its payload.
	heldOverhead = 128
	// wakeBurst is how many buffered events are queued at once, so as not to overflow a link.
	wakeBurst = 16
)

// outbox holds a session's events until the client can take them. The two
// queues are apart so that QoS 0 never waits for an acknowledgement.
type outbox struct {
	plain, reliable ring[delivery]
	flight          flight
	// queued counts the session's events in its pacer.
	queued int

	toRegister    ring[*feed]
	registrations []pendingRegistration
	registerRetry retry

	// wait is the time before a first retransmission, and unanswered counts those since the client was last heard.
	wait, roundTrip time.Duration
	unanswered      int

	resumedAt time.Duration
	// lastBuffered is the serial at which the client woke. Later events wait
	// for its next waking, or a steady flow would keep it up for ever.
	lastBuffered uint64
	wokeToEvents bool
}

func (o *outbox) queueFor(d *delivery) *ring[delivery] {
	if d.qos == 0 {
		return &o.plain
	}
	return &o.reliable
}

func (c *core) countHeld(d *delivery, change int) {
	c.heldBytes += change * (len(d.event.data) + heldOverhead)
	if d.qos == 0 {
		d.feed.held += int32(change)
	}
}

func (c *core) popHeld(queue *ring[delivery]) delivery {
	d := queue.pop()
	c.countHeld(&d, -1)
	return d
}

// hold keeps an event for later. When full it gives up the oldest, QoS 0 first.
func (c *core) hold(s *session, d *delivery) {
	s.queueFor(d).push(*d)
	c.countHeld(d, 1)
	c.trimHeld(s)
	c.register(d.feed)
	c.pump(s)
}

func (c *core) trimHeld(s *session) {
	for {
		held := s.plain.len() + s.reliable.len()
		if held <= c.config.Limits.Queue && (held <= minHeld || c.heldBytes <= maxHeldBytes) {
			return
		}
		queue := &s.plain
		if queue.len() == 0 {
			queue = &s.reliable
		}
		oldest := c.popHeld(queue)
		c.drop(&oldest, clientFull)
		if held-1 <= c.config.Limits.Queue {
			return // one for one, so that nobody pays at once for what all hold
		}
	}
}

// takeHeld takes the held events that match out of a session.
func (c *core) takeHeld(s *session, match func(*delivery) bool) []delivery {
	taken := s.reliable.extract(s.plain.extract(nil, match), match)
	for i := range taken {
		c.countHeld(&taken[i], -1)
	}
	return taken
}

func (c *core) dropHeld(s *session, why reason, match func(*delivery) bool) {
	for _, d := range c.takeHeld(s, match) {
		c.drop(&d, why)
	}
}

// takeQueued takes a session's events that match out of its pacer.
func (c *core) takeQueued(s *session, match func(*delivery) bool) []delivery {
	if s.queued == 0 {
		return nil
	}
	taken := s.pacer.extract(func(d *delivery) bool { return d.feed != nil && d.feed.session == s && match(d) })
	s.queued -= len(taken)
	return taken
}

// recall brings a session's events back from its pacer, to be held ahead of the rest.
func (c *core) recall(s *session) {
	if s.state == ended {
		return
	}
	taken := c.takeQueued(s, func(*delivery) bool { return true })
	slices.SortFunc(taken, func(a, b delivery) int { return cmp.Compare(b.event.serial, a.event.serial) })
	for i := range taken {
		if d := &taken[i]; d.qos == 0 {
			s.plain.pushFront(*d)
			c.countHeld(d, 1)
		}
	}
	if s.flight.stage == queued {
		s.flight.stage = unsent
	}
	if len(taken) > 0 {
		c.trimHeld(s)
	}
}

// pump passes on to the pacer whatever held events the client can take now.
func (c *core) pump(s *session) {
	if !s.listening() {
		return
	}
	c.sendRegistrations(s)
	for s.plain.len() > 0 && s.plain.at(0).feed.usable() && s.inTurn(s.plain.at(0)) {
		if d := c.popHeld(&s.plain); c.treat(&d) {
			c.queueEvent(s, &d)
		} else {
			c.drop(&d, shed)
		}
	}
	if s.flight.stage == idle && s.reliable.len() > 0 && s.inTurn(s.reliable.at(0)) {
		s.flight = flight{delivery: c.popHeld(&s.reliable), stage: unsent, messageID: s.nextMessageID()}
	}
	if fl := &s.flight; fl.stage == unsent && fl.feed.usable() {
		fl.stage, fl.class = queued, c.judge(fl.feed).class
		c.queueEvent(s, &fl.delivery)
	}
	// Control packets overtake events, so PINGRESP waits until the last event has left (§6.14).
	if s.state == awake && s.queued == 0 && s.flight.stage == idle && s.oldestHeld() > s.lastBuffered {
		var mark uint8
		if s.wokeToEvents {
			mark = c.markBehindEvents(s, 0)
		}
		c.queueEncoded(s.placement, s.peer, &mqttsn.Packet{Type: mqttsn.PingResp}, controlClass, mark)
		c.suspend(s, asleep)
	}
	s.plain.shrink()
	s.reliable.shrink()
}

// inTurn keeps a waking client's events in the order in which they came.
func (s *session) inTurn(d *delivery) bool {
	return s.state == active ||
		d.event.serial == s.oldestHeld() && d.event.serial <= s.lastBuffered && s.flight.stage == idle && s.queued < wakeBurst
}

func (o *outbox) oldestHeld() uint64 {
	oldest := ^uint64(0)
	for _, queue := range [...]*ring[delivery]{&o.plain, &o.reliable} {
		if queue.len() > 0 {
			oldest = min(oldest, queue.at(0).event.serial)
		}
	}
	return oldest
}
