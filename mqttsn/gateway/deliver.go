package gateway

import (
	"time"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/policy"
)

// maxHeldBytes bounds what waits for one client.
const maxHeldBytes = 64 << 20

// outbox is what a session needs to send events. A queue waits in one of three
// lanes, by what its next packet is: a REGISTER, a QoS 1 or 2 event, or in the
// client's own node a QoS 0 event. So only what needs an answer waits for one.
type outbox struct {
	// The lanes are nil until they are needed.
	registerLane, reliableLane *sched.Node
	flight                     flight
	// registrations are the topics whose REGISTER awaits its answer.
	registrations []*clientTopic
	registerRetry retry
	// behindRegistration are the topics whose QoS 1 and 2 events wait for one of those answers.
	behindRegistration []*clientTopic

	// wait is the time before a first retransmission, and unanswered counts those since the client was last heard.
	wait, roundTrip time.Duration
	unanswered      int

	resumedAt time.Duration
	// lastBuffered is the serial at which the client woke. Later events wait
	// for its next waking, or a steady flow would keep it up for ever.
	lastBuffered                          uint64
	wokeToEvents, listedAsWaking, stalled bool
}

// Accept implements [route.Session].
func (s *session) Accept(stream *route.Stream, item sched.Item) (bool, route.Reason) {
	if s.backlog != nil {
		s.supersede(item.Topic)
	}
	switch {
	case len(item.Payload) > s.core.config.Limits.Payload:
		return false, route.TooLarge
	case s.state == away && item.QoS == 0:
		return false, route.Disconnected
	case topicOf(stream).registration == refused:
		return false, route.TopicRefused
	case item.QoS > 0 && !s.core.restoring:
		s.kept.Hold(item.Event, item.QoS, item.Retain)
	}
	return true, 0
}

// Lane implements [route.Session].
func (s *session) Lane(stream *route.Stream, reliable bool) (*sched.Node, bool) {
	held := s.state != active
	switch t := topicOf(stream); {
	case !t.usable() && t.registration == registering:
		return nil, true
	case !t.usable():
		// Classes are given the link's buffer only for what can be sent.
		return s.lane(&s.registerLane), held || !s.client.Adaptive()
	case reliable:
		return s.lane(&s.reliableLane), held
	}
	return &s.client.Node, held
}

func (s *session) lane(lane **sched.Node) *sched.Node {
	if *lane == nil {
		*lane = s.client.NewChild()
	}
	return *lane
}

// updateLanes blocks what cannot be sent now. It follows every change to what it reads.
func (s *session) updateLanes() {
	fl, noSlot := &s.flight, len(s.registrations) >= maxRegistrations
	awaited := fl.stage > unsent || fl.unkept || fl.stage == unsent && !fl.topic.usable() && (noSlot || fl.topic.registration == registering)
	if s.registerLane != nil {
		s.registerLane.SetBlocked(noSlot)
	}
	if s.reliableLane != nil {
		s.reliableLane.SetBlocked(awaited)
	}
	// A waking client gets one exchange at a time, so that events of equal worth keep their order.
	inExchange := s.state == awake && (awaited || len(s.registrations) > 0)
	s.client.SetBlocked(!s.listening() || s.stalled || s.peer.preambles > 0 || inExchange)
	s.checkWaking()
}

// stall blocks the session if the batch is full, and reports that.
func (s *session) stall() bool {
	if c := s.core; c.full() {
		s.stalled, c.stalledSessions = true, append(c.stalledSessions, s)
		s.updateLanes()
	}
	return s.stalled
}

// Send implements [route.Session].
func (s *session) Send(stream *route.Stream, q *sched.Queue) int {
	c, t := s.core, topicOf(stream)
	if s.stall() {
		return 0
	}
	if s.checkWaking(); s.state == awake && q.At(0).Serial > s.lastBuffered {
		q.Move(nil, true)
		return 0
	}
	// Every QoS 1 or 2 event waits for the one in flight, whose retransmission therefore takes the best turn among them.
	if q.Reliable() && t.usable() && s.flight.stage == unsent {
		t = s.flight.topic
		q = t.Queue(true)
	}
	if !t.usable() {
		return c.sendRegister(s, t)
	}
	if q.Reliable() && s.flight.stage == idle && s.awaitsOlder(t) {
		q.Move(nil, true)
		s.behindRegistration = append(s.behindRegistration, t)
		return 0
	}
	item := q.Take()
	if len(item.Payload)+publishHeader > s.peer.room() {
		if t.Drop(item, route.TooLarge); item.Again {
			s.endFlight()
		}
		return 0
	}
	if item.QoS == 2 && !item.Again && s.kept != nil {
		c.numberFirst(s, t, &item)
		return 0
	}
	return c.sendEvent(s, t, &item)
}

func (c *core) sendEvent(s *session, t *clientTopic, item *sched.Item) int {
	id, treatment := t.wireID(), t.Treatment()
	meant := s.client.Shedding() != policy.ShedSurplus || item.Ticket <= treatment.Keep
	out := outgoing{
		peer:    s.peer,
		data:    item.Payload,
		flags:   mqttsn.Flags{QoS: mqttsn.QoS(item.QoS), Retain: item.Retained, Dup: item.Again && !s.withoutDup && !s.flight.first, TopicKind: id.kind},
		topicID: id.id,
		dscp:    c.mark(s, treatment.Class, item.Ticket, len(item.Payload), meant),
	}
	switch {
	case item.QoS > 0:
		out.messageID = c.flightSent(s, t, item)
	case meant:
		out.messageID = c.number(s, t, item)
	default:
		t.LeftToSwitch()
	}
	if meant && !item.Again {
		t.Sent(item, s.resumedAt)
	}
	s.wokeToEvents = true
	c.emit(out)
	return t.Size(item) + s.peer.envelopeSize()
}

// checkWaking has the next collect see whether a client that is awake has been sent all.
func (s *session) checkWaking() {
	if c := s.core; s.state == awake && !s.listedAsWaking {
		s.listedAsWaking, c.waking = true, append(c.waking, s)
		c.wake()
	}
}

// finishWaking sends PINGRESP once the last event has left, since control packets overtake events (§6.14).
func (c *core) finishWaking(s *session) {
	if s.state != awake || s.client.Blocked() || !s.client.Idle() {
		return
	}
	var mark uint8
	if s.wokeToEvents {
		mark = c.markBehindEvents(s, 0)
	}
	c.suspend(s, asleep)
	s.peer.queueControl(s.client.Link(), &mqttsn.Packet{Type: mqttsn.PingResp}, mark)
}

// suspend stops sending to a client. What it has not answered will be sent again.
func (c *core) suspend(s *session, to state) {
	s.flight.retry = retry{}
	if s.flight.stage == awaitingAck {
		s.returnFlight()
	}
	s.cancelRegistrations()
	s.enter(to)
}

// resume starts sending again, with the exchange that was interrupted.
func (c *core) resume(s *session, to state) {
	s.heardAt, s.resumedAt, s.unanswered = c.Now, c.Now, 0
	s.lastBuffered, s.wokeToEvents = c.Serial(), false
	if s.enter(to); s.flight.stage == awaitingComplete {
		c.release(s)
	}
	c.schedule(s)
}

func (s *session) enter(to state) {
	s.state = to
	s.save()
	s.client.SetAway(!s.listening())
	s.client.PlaceWaiting()
	s.updateLanes()
}
