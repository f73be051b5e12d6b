package gateway

import (
	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/mqttsn"
)

var checkTopicID, _ = mqttsn.ShortID(check.Topic)

// openLedger answers a SUBSCRIBE to the reserved topic, by which a client asks
// to have its events numbered so that it can recover the lost ones.
func (c *core) openLedger(sub *subscription) {
	if s := sub.session; s.ledger == nil {
		s.ledger = c.checks.Open(s)
		s.ledger.SetLink(s.link.recoveryBudget())
	}
	sub.qos = 0
	c.subAck(sub, mqttsn.Accepted)
}

func (c *core) closeLedger(s *session) {
	if s.ledger != nil {
		s.ledger.Close()
		s.ledger = nil
	}
}

func (c *core) onCheck(s *session, request []byte) {
	switch {
	case s == nil || s.ledger == nil:
		c.discard(unexpected)
	case s.ledger.Check(request) != nil:
		c.discard(malformed)
	default:
		c.nextChecks = c.now
	}
}

func (c *core) serveChecks() {
	c.nextChecks = never
	if next := c.checks.Serve(c.clock(), c.sendCheckMessage); !next.IsZero() {
		c.nextChecks = next.Sub(c.origin)
	}
}

// sendCheckMessage queues a recovered event, or the reply to a check.
func (c *core) sendCheckMessage(s *session, class int, message []byte) {
	if !s.listening() {
		c.discard(disconnected)
		return
	}
	p := mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{TopicKind: mqttsn.Short}, TopicID: checkTopicID, Data: message}
	// A reply must not overtake the events that it counts.
	mark := c.markBehindEvents(s, len(message))
	if class != check.Control {
		mark = c.mark(s, int16(class), 1, len(message), true)
	}
	c.queueEncoded(s.placement, s.peer, &p, int16(class), mark)
}

// number returns the message id of a QoS 0 event that is leaving and is meant to arrive.
func (c *core) number(s *session, d *delivery) uint16 {
	if s.ledger == nil || c.marking == MarkNothing && s.flow != nil && s.flow.fallback.Keep < Levels {
		return 0 // a meter's drops cannot be told from losses
	}
	if d.event.record == nil {
		d.event.record = c.checks.Record(c.clock(), d.feed.topic.name, d.event.data)
	}
	return s.ledger.Number(d.event.record, int(d.class))
}
