package gateway

import (
	"time"

	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxRetries is generous: at 20% loss each way, one exchange in 600,000 needs more.
	maxRetries = 12
	// maxRejections bounds how often a topic is registered again for one event.
	maxRejections = 5
)

// flight is the one QoS 1 or 2 event that a client has been sent and has not
// acknowledged. Having only one keeps them in order through losses and reconnects.
type flight struct {
	delivery
	retry      retry
	sentAt     time.Duration
	messageID  uint16
	stage      flightStage
	rejections uint8
	// sent says that a copy has left, and resent that more than one has.
	sent, resent bool
}

type flightStage uint8

const (
	idle flightStage = iota
	unsent
	queued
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
	r.at = c.now + min(s.wait<<min(r.tries, 6), c.longestWait())
	c.schedule(s)
}

// flightSent starts the timer as the packet leaves, so that time in the pacer causes no retries.
func (c *core) flightSent(s *session) {
	fl := &s.flight
	fl.stage, fl.sentAt, fl.sent, fl.resent = awaitingAck, c.now, true, fl.sent
	c.startRetry(s, &fl.retry)
}

// learnRoundTrip follows Karn: an answer to a repeated packet times nothing, and lengthens the wait.
func (c *core) learnRoundTrip(s *session) {
	wait := 2 * s.wait
	if !s.flight.resent {
		sample := c.now - s.flight.sentAt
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
	case c.now >= s.registerRetry.due():
		c.repeatRegistrations(s)
	default:
		fl.retry = retry{tries: min(fl.retry.tries+1, maxRetries)}
		if fl.stage == awaitingComplete {
			c.release(s)
		} else {
			fl.stage = unsent
			c.pump(s)
		}
	}
}

// answers reports whether a packet acknowledges the PUBLISH in flight.
func (fl *flight) answers(p *mqttsn.Packet) bool {
	return fl.sent && fl.messageID == p.MessageID && fl.stage != awaitingComplete
}

func (c *core) onPubAck(s *session, p *mqttsn.Packet) {
	fl := &s.flight
	answered := fl.answers(p) && (p.Code == mqttsn.Accepted || p.TopicID == fl.feed.wireID().id)
	switch {
	case !answered:
		if p.Code == mqttsn.InvalidTopicID && s.feedWithID(p.TopicID) != nil { // about a QoS 0 event
			c.registerAgain(s.feedWithID(p.TopicID))
		}
	case p.Code == mqttsn.Congestion, p.Code == mqttsn.Accepted && fl.qos == 2:
		// The timer will send it again.
	case p.Code == mqttsn.Accepted:
		c.learnRoundTrip(s)
		c.finishFlight(s)
	case p.Code == mqttsn.InvalidTopicID && fl.feed.alias.kind == mqttsn.Normal && fl.rejections < maxRejections:
		if fl.stage == awaitingAck {
			fl.rejections++
			fl.stage, fl.retry = unsent, retry{}
		}
		c.registerAgain(fl.feed)
	default:
		c.abandonFlight(s, topicRefused)
	}
	c.pump(s)
}

func (c *core) onPubRec(s *session, p *mqttsn.Packet) {
	switch fl := &s.flight; {
	case fl.answers(p) && fl.qos == 2:
		c.learnRoundTrip(s)
		fl.stage, fl.retry = awaitingComplete, retry{}
		c.release(s)
	case fl.stage == idle || fl.messageID != p.MessageID:
		// A late copy of a PUBLISH must not leave its id blocked at the client.
		c.reply(s, mqttsn.Packet{Type: mqttsn.PubRel, MessageID: p.MessageID})
	}
}

func (c *core) release(s *session) {
	if s.listening() {
		c.reply(s, mqttsn.Packet{Type: mqttsn.PubRel, MessageID: s.flight.messageID})
		c.startRetry(s, &s.flight.retry)
	}
}

func (c *core) onPubComp(s *session, p *mqttsn.Packet) {
	if s.flight.stage == awaitingComplete && s.flight.messageID == p.MessageID {
		c.finishFlight(s)
		c.pump(s)
	}
}

func (c *core) finishFlight(s *session) {
	s.flight.feed.pending--
	s.flight = flight{}
}

func (c *core) abandonFlight(s *session, why reason) {
	c.discard(why)
	c.finishFlight(s)
}
