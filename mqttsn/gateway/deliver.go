package gateway

import (
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

// event is one publication, shared by all its deliveries.
type event struct {
	data       []byte
	serial     uint64
	receivedAt time.Duration
	retained   bool
	// record is the copy kept for recovery, once a client that checks has been sent the event.
	record *check.Event
}

// delivery is a packet that waits to leave. An event has a feed. Any other
// packet has a peer, and then event.data is the whole packet and ticket its DSCP.
type delivery struct {
	feed     *feed
	peer     *peer
	event    *event
	queuedAt time.Duration
	class    int16
	// ticket is 0 for an event that may not be shed.
	ticket uint8
	qos    mqttsn.QoS
}

func (d *delivery) evictable() bool { return d.qos == 0 && d.class != controlClass }

// outgoing is a packet that has left the core: an event's PUBLISH, or in data anything else, encoded.
type outgoing struct {
	peer               *peer
	data               []byte
	flags              mqttsn.Flags
	topicID, messageID uint16
	dscp               uint8
	encoded            bool
}

// nextTicket steps by 40 modulo 63, close to the golden ratio, which spreads
// the survivors evenly at every keep level.
func nextTicket(ticket uint8) uint8 { return (ticket+39)%Levels + 1 }

// publish fans an event from the broker out to its subscribers.
func (c *core) publish(e *upstream.Event) {
	t, ev := c.admitEvent(e)
	if ev == nil {
		return
	}
	stats, size := &c.topics.stats[t.index], uint64(len(e.Payload))
	c.changed = c.changed || stats.Events == 0
	stats.Events++
	stats.Bytes += size
	stats.SquaredBytes += float64(size * size)

	feeds := c.route(t)
	if len(feeds) == 0 {
		c.discard(noSubscriber)
		return
	}
	// Clients take turns at being last, which is the longest wait and the first to find a queue full.
	first := stats.Events % uint64(len(feeds))
	for _, part := range [2][]*feed{feeds[first:], feeds[:first]} {
		for _, f := range part {
			c.offer(f, ev, min(mqttsn.QoS(e.QoS), f.qos))
		}
	}
}

// publishRetained delivers a retained event to the new subscription that it was fetched for.
func (c *core) publishRetained(sub *subscription, e *upstream.Event) {
	if sub.session.subscriptions[sub.filter] != sub {
		return
	}
	if t, ev := c.admitEvent(e); ev != nil {
		if f := c.feedOf(sub.session, t); f != nil {
			c.offer(f, ev, min(mqttsn.QoS(e.QoS), sub.qos))
		}
	}
}

// admitEvent returns a nil event, and counts why, for one that cannot be delivered to anybody.
func (c *core) admitEvent(e *upstream.Event) (*topicState, *event) {
	if e.TooLarge || len(e.Payload) > c.config.Limits.Payload {
		c.discard(tooLarge)
		return nil, nil
	}
	t := c.topics.byName[e.Topic]
	if t == nil {
		// Nobody may pose as the gateway on its reserved topic.
		if topic.CheckName(e.Topic) != nil || e.Topic == check.Topic {
			c.discard(invalidTopic)
			return nil, nil
		}
		if t = c.topicNamed(e.Topic); t == nil {
			return nil, nil
		}
	}
	t.usedAt = c.now
	c.serial++
	return t, &event{data: e.Payload, serial: c.serial, receivedAt: c.now, retained: e.Retained}
}

func (c *core) offer(f *feed, ev *event, qos mqttsn.QoS) {
	d := delivery{feed: f, event: ev, qos: qos}
	v, s := c.judge(f), f.session
	if s.link != nil && s.state != away {
		stats := s.link.class(v.class)
		stats.Offered++
		stats.OfferedBytes += uint64(s.link.eventSize(len(ev.data)))
	}
	c.accept(&d)
}

// accept takes an event into a session: to be shed, queued on its link, or held.
func (c *core) accept(d *delivery) {
	f := d.feed
	s := f.session
	f.pending++
	switch {
	case !c.treat(d):
		c.drop(d, shed)
	case s.state == away && d.qos == 0:
		c.drop(d, disconnected)
	case f.registration == refused:
		c.drop(d, topicRefused)
	case d.qos == 0 && s.state == active && f.held == 0 && f.usable():
		c.queueEvent(s, d)
	default:
		c.hold(s, d)
	}
}

// treat applies the present policy to a waiting event, and reports whether it survives.
func (c *core) treat(d *delivery) bool {
	f := d.feed
	v := c.judge(f)
	d.class = v.class
	if v.downgrade {
		d.qos = 0
	}
	// A retained event is state that will not come again, so it gets no ticket.
	if d.qos == 0 && d.ticket == 0 && !d.event.retained {
		f.ticket = nextTicket(f.ticket)
		d.ticket = f.ticket
	}
	return v.survives(d)
}

func (c *core) drop(d *delivery, why reason) {
	d.feed.pending--
	c.discard(why)
}

func (c *core) queueEvent(s *session, d *delivery) {
	s.queued++
	c.enqueue(s.pacer, d)
}

// enqueue adds a packet to a pacer. If that is full, the lowest class gives way.
func (c *core) enqueue(p *pacer, d *delivery) {
	for !p.hasRoom(d) {
		victim, found := p.evictBelow(d.class)
		if !found {
			c.overflow(p, d)
			return
		}
		c.overflow(p, &victim)
	}
	d.queuedAt = c.now
	p.push(d)
}

func (c *core) overflow(p *pacer, d *delivery) {
	if p == c.unpaced {
		c.discard(overload)
	} else {
		c.discard(linkFull)
	}
	if d.feed == nil {
		d.peer.controls--
		return
	}
	d.feed.pending--
	c.dequeued(d.feed.session)
}

func (c *core) dequeued(s *session) {
	if s.queued--; s.queued == 0 && s.state == awake {
		c.unblocked = append(c.unblocked, s)
	}
}

// depart adds to batch a packet that a pacer has released, and charges the link for it.
func (c *core) depart(batch []outgoing, p *pacer, d *delivery) []outgoing {
	if d.feed == nil {
		d.peer.controls--
		p.occupy(p.link.packetSize(len(d.event.data) + d.peer.envelopeSize()))
		return append(batch, outgoing{peer: d.peer, data: d.event.data, dscp: d.ticket, encoded: true})
	}
	f := d.feed
	s := f.session
	c.dequeued(s)
	if !c.mayDepart(s, d) {
		return batch
	}
	id, meant := f.wireID(), c.marking != MarkTicket || d.ticket <= f.keep
	out := outgoing{
		peer:    s.peer,
		data:    d.event.data,
		flags:   mqttsn.Flags{QoS: d.qos, Retain: d.event.retained, TopicKind: id.kind},
		topicID: id.id,
		dscp:    c.mark(s, d.class, d.ticket, len(d.event.data), meant),
	}
	if d.qos > 0 {
		out.messageID, out.flags.Dup = s.flight.messageID, s.flight.sent
		c.flightSent(s)
	} else if f.pending--; meant {
		out.messageID = c.number(s, d)
	}
	if s.link != nil {
		size := s.link.eventSize(len(d.event.data))
		service := p.occupy(size + s.peer.envelopeSize())
		if meant && !out.flags.Dup {
			stats := s.link.class(d.class)
			stats.Sent++
			stats.SentBytes += uint64(size)
			stats.DelaySeconds += float64(c.now-max(d.event.receivedAt, s.resumedAt)+service) / 1e9
		}
	}
	return append(batch, out)
}

// mayDepart weeds out what has been overtaken while it was queued.
func (c *core) mayDepart(s *session, d *delivery) bool {
	switch {
	case d.qos > 0 && (s.flight.stage != queued || s.flight.event != d.event):
		// A retransmission that has been acknowledged meanwhile, or whose session has ended.
	case s.state == ended:
		c.drop(d, disconnected)
	case len(d.event.data)+publishHeader <= s.peer.room():
		return true
	case d.qos > 0:
		c.abandonFlight(s, tooLarge)
		c.unblocked = append(c.unblocked, s)
	default:
		c.drop(d, tooLarge)
	}
	return false
}
