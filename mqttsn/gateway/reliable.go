package gateway

import (
	"time"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxRetries is generous: at 20% loss each way, one exchange in 600,000 needs more.
	maxRetries = 12
	// maxRejections bounds how often a topic is registered again for one event.
	maxRejections = 5
)

// flight is the one QoS 1 or 2 event that a client has been sent and has not
// acknowledged. Having only one keeps each topic in order through losses and reconnects.
type flight struct {
	topic      *clientTopic
	item       sched.Item
	retry      retry
	sentAt     time.Duration
	messageID  uint16
	stage      flightStage
	rejections uint8
	// unkept says that its message id is on the way to the disk, and first that it has yet to be sent.
	unkept, first bool
}

type flightStage uint8

const (
	idle flightStage = iota
	// unsent is back in its queue, to be sent again.
	unsent
	awaitingAck
	awaitingComplete
)

// retry is a retransmission timer. Its zero value is not running.
type retry struct {
	at    time.Duration
	tries uint8
}

func (r retry) due() time.Duration {
	if r.at == 0 {
		return never
	}
	return r.at
}

func (c *core) longestWait() time.Duration { return 10 * c.config.Retry }

func (c *core) startRetry(s *session, r *retry) {
	r.at = c.Now + min(s.wait<<min(r.tries, 6), c.longestWait())
	c.schedule(s)
}

// flightSent returns the message id of an event that is leaving. The timer starts
// only now, so that a wait for the link causes no retries.
func (c *core) flightSent(s *session, t *clientTopic, item *sched.Item) uint16 {
	fl := &s.flight
	if !item.Again {
		*fl = flight{topic: t, messageID: s.nextMessageID()}
		t.Pinned++
		s.kept.Sent(item.Event, item.QoS, fl.messageID)
	}
	fl.item, fl.stage, fl.sentAt = *item, awaitingAck, c.Now
	fl.item.Again, fl.first = item.Again && !fl.first, false
	c.startRetry(s, &fl.retry)
	s.updateLanes()
	return fl.messageID
}

// returnFlight has the event in flight sent again.
func (s *session) returnFlight() {
	fl := &s.flight
	fl.stage = unsent
	fl.topic.Queue(true).Return(fl.item)
	fl.topic.Place()
	s.updateLanes()
}

// learnRoundTrip follows Karn: an answer to a repeated packet times nothing, and lengthens the wait.
func (c *core) learnRoundTrip(s *session) {
	wait := 2 * s.wait
	if !s.flight.item.Again {
		sample := c.Now - s.flight.sentAt
		s.roundTrip = max(sample, (7*s.roundTrip+sample)/8)
		wait = 3 * s.roundTrip
	}
	s.wait = min(max(wait, c.config.Retry/4), c.longestWait())
}

// retransmit deals with a timer that has run out. A client that is heard from is never given up.
func (c *core) retransmit(s *session) {
	fl := &s.flight
	switch s.unanswered++; {
	case s.unanswered > maxRetries && s.state == awake:
		c.suspend(s, asleep)
	case s.unanswered > maxRetries:
		c.lose(s, "it answered no retransmission")
	case c.Now >= s.registerRetry.due():
		c.repeatRegistrations(s)
	default:
		fl.retry = retry{tries: min(fl.retry.tries+1, maxRetries)}
		if fl.stage == awaitingComplete {
			c.release(s)
		} else {
			s.returnFlight()
		}
	}
}

// answers reports whether a packet acknowledges the PUBLISH in flight.
func (fl *flight) answers(p *mqttsn.Packet) bool {
	return fl.stage != idle && fl.messageID == p.MessageID && fl.stage != awaitingComplete
}

func (c *core) onPubAck(s *session, p *mqttsn.Packet) {
	fl := &s.flight
	answered := fl.answers(p) && (p.Code == mqttsn.Accepted || p.TopicID == fl.topic.wireID().id)
	switch {
	case !answered:
		if p.Code == mqttsn.InvalidTopicID && s.topicWithID(p.TopicID) != nil { // about a QoS 0 event
			s.registerAgain(s.topicWithID(p.TopicID))
		}
	case p.Code == mqttsn.Congestion, p.Code == mqttsn.Accepted && fl.item.QoS == 2:
		// The timer will send it again.
	case p.Code == mqttsn.Accepted:
		c.learnRoundTrip(s)
		s.withdrawFlight()
		s.endFlight()
	case p.Code == mqttsn.InvalidTopicID && fl.topic.alias.kind == mqttsn.Normal && fl.rejections < maxRejections:
		if fl.stage == awaitingAck {
			fl.rejections++
			fl.retry = retry{}
			s.returnFlight()
		}
		s.registerAgain(fl.topic)
	case s.rejectsDup(p.Code):
		if fl.stage == awaitingAck {
			fl.retry = retry{}
			s.returnFlight()
		}
	default:
		c.abandonFlight(s, route.TopicRefused)
	}
}

func (c *core) onPubRec(s *session, p *mqttsn.Packet) {
	switch fl := &s.flight; {
	case fl.answers(p) && fl.item.QoS == 2:
		c.learnRoundTrip(s)
		s.withdrawFlight()
		fl.stage, fl.retry = awaitingComplete, retry{}
		s.kept.Arrived(fl.messageID)
		s.updateLanes()
		c.release(s)
	case fl.stage == idle || fl.messageID != p.MessageID:
		// A late copy of a PUBLISH must not leave its id blocked at the client.
		c.reply(s, mqttsn.Packet{Type: mqttsn.PubRel, MessageID: p.MessageID})
	}
}

func (c *core) release(s *session) {
	if s.listening() {
		id := s.flight.messageID
		s.whenKept(func() { c.reply(s, mqttsn.Packet{Type: mqttsn.PubRel, MessageID: id}) })
		c.startRetry(s, &s.flight.retry)
	}
}

func (c *core) onPubComp(s *session, p *mqttsn.Packet) {
	if s.flight.stage == awaitingComplete && s.flight.messageID == p.MessageID {
		s.endFlight()
	}
}

// withdrawFlight cancels a retransmission that has not left yet.
func (s *session) withdrawFlight() {
	if s.flight.stage == unsent {
		s.flight.topic.Queue(true).Remove()
	}
}

func (s *session) endFlight() {
	if s.flight.topic != nil { // the disk keeps no topic for a release
		s.flight.topic.Pinned--
	}
	s.kept.Done(s.flight.messageID)
	s.flight = flight{}
	s.updateLanes()
}

func (c *core) abandonFlight(s *session, why route.Reason) {
	c.Discard(why)
	s.withdrawFlight()
	s.endFlight()
}
