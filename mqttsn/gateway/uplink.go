package gateway

import (
	"bytes"
	"errors"
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

const (
	maxReceipts = 1024
	// unreleasedAge is how long a QoS 2 receipt waits for its PUBREL once the table is full.
	unreleasedAge = 10 * time.Minute
)

var (
	errNotPredefined = errors.New("it is flagged as predefined, and gateway.predefined lacks it")
	errNotRegistered = errors.New("this session has not registered it")
	// Paho's library puts a name's length there, and the name before the payload. Others mean a registered id.
	errNormalWithoutSession = errors.New("QoS -1 needs a predefined id or a two-letter name")
)

// receipt follows one QoS 1 or 2 PUBLISH from a client.
type receipt struct {
	// digest tells a copy from a new event that reuses the message id.
	digest    uint64
	at        time.Duration
	messageID uint16
	stage     receiptStage
	// restored says that it came from the disk, with no digest.
	restored bool
}

type receiptStage uint8

const (
	withBroker receiptStage = iota
	unreleased
	released
)

func (c *core) onRegister(s *session, p *mqttsn.Packet) {
	answer := mqttsn.Packet{Type: mqttsn.RegAck, MessageID: p.MessageID}
	answer.TopicID, answer.Code = c.topicIDFor(s, p.Topic)
	s.whenKept(func() { c.reply(s, answer) })
}

// topicIDFor gives a client a topic id that lasts as long as its session.
func (c *core) topicIDFor(s *session, name string) (uint16, mqttsn.ReturnCode) {
	if err := topic.CheckName(name); err != nil {
		s.decline(route.InvalidTopic, "a REGISTER", "topic", short(name), "reason", err)
		return 0, mqttsn.NotSupported
	}
	if t := topicOf(s.client.Find(name)); t != nil && t.pinned {
		return t.id, mqttsn.Accepted
	}
	if s.registered >= c.config.Limits.Subscriptions {
		s.decline(route.SubscriptionLimit, "a REGISTER beyond limits.subscriptions", "topic", short(name))
		return 0, mqttsn.Congestion
	}
	t := topicOf(s.client.Stream(name))
	if t == nil {
		return 0, mqttsn.Congestion
	}
	// The topic stays unregistered for events: the REGACK may be lost, and some
	// clients keep the ids that they publish with apart from those that they receive.
	s.pin(t)
	return t.id, mqttsn.Accepted
}

// nameOf resolves a packet's topic id, and never guesses. The session may be nil.
func (c *core) nameOf(s *session, p *mqttsn.Packet) (string, error) {
	switch {
	case p.TopicKind == mqttsn.Predefined:
		if name, ok := c.config.Predefined[p.TopicID]; ok {
			return name, nil
		}
		return "", errNotPredefined
	case p.TopicKind == mqttsn.Short:
		name := strings.TrimSuffix(mqttsn.ShortName(p.TopicID), "\x00")
		return name, topic.CheckName(name)
	case p.QoS < 0:
		return "", errNormalWithoutSession
	case s == nil || s.topicWithID(p.TopicID) == nil:
		return "", errNotRegistered
	}
	t := s.topicWithID(p.TopicID)
	t.Touch()
	// The id may have come from our REGISTER or SUBACK, and must last now that the client uses it.
	if !t.pinned && s.registered < c.config.Limits.Subscriptions {
		s.pin(t)
	}
	return t.Topic.Name, nil
}

// onPublish passes a client's event to the broker. The session is nil only at QoS -1.
func (c *core) onPublish(s *session, sender path, p *mqttsn.Packet) {
	from := sender.remote
	ack, qos, id := mqttsn.Packet{Type: mqttsn.PubAck, TopicID: p.TopicID, MessageID: p.MessageID}, p.QoS, ""
	reject := func(code mqttsn.ReturnCode) {
		// At QoS 0 nobody waits to try again, so only a lasting refusal is worth a packet.
		if qos > 0 || qos == 0 && code != mqttsn.Congestion {
			answer := ack
			answer.Code = code
			c.reply(s, answer)
		}
	}
	if s != nil {
		id = s.client.ID
	}
	name, err := c.nameOf(s, p)
	switch {
	case err != nil:
		c.decline(from, id, route.InvalidTopic, "a PUBLISH with a bad topic id", "topic_id", p.TopicID, "reason", err)
		reject(mqttsn.InvalidTopicID)
		return
	case name == check.Topic:
		c.onCheck(s, p.Data)
		return
	case !c.mayWrite(sender.principal(), from, id, name, "a PUBLISH"):
		reject(mqttsn.NotSupported)
		return
	case len(p.Data) > c.config.Limits.Payload:
		c.decline(from, id, route.TooLarge, "a PUBLISH beyond limits.payload", "topic", short(name), "bytes", len(p.Data))
		reject(mqttsn.NotSupported)
		return
	}
	e := message.Message{Topic: name, Payload: bytes.Clone(p.Data), QoS: byte(max(qos, 0)), Retained: p.Retain, From: id}
	if s == nil {
		e.From = from.Addr().String()
	}
	failed := func(err error) {
		if err != nil {
			reject(c.codeFor(from, id, name, err))
		}
	}
	if qos <= 0 {
		failed(c.broker.publish(e, failed))
		return
	}
	r := receipt{messageID: p.MessageID, digest: maphash.Bytes(digestSeed, p.Data) ^ maphash.Comparable(digestSeed, name), at: c.Now}
	switch {
	case c.isCopy(s, r):
		c.Discard(route.Duplicate)
	case !c.roomForReceipt(s):
		c.Discard(route.Flooding)
		reject(mqttsn.Congestion)
	default:
		failed(c.forward(s, e, r, ack))
	}
}

// forward publishes an event, and acknowledges it only once the broker has.
func (c *core) forward(s *session, e message.Message, r receipt, ack mqttsn.Packet) error {
	err := c.broker.publish(e, func(err error) {
		i := s.findReceipt(r)
		if err == nil && e.QoS == 2 {
			s.receipts[i].stage, ack.Type = unreleased, mqttsn.PubRec
			s.kept.SetReceived(r.messageID, true)
			s.whenKept(func() { c.reply(s, ack) })
			return
		}
		if s.receipts = slices.Delete(s.receipts, i, i+1); err != nil {
			ack.Code = c.codeFor(s.client.Address(), e.From, e.Topic, err)
		}
		c.reply(s, ack)
	})
	if err == nil {
		s.receipts = append(s.receipts, r)
	}
	return err
}

func (s *session) findReceipt(r receipt) int {
	return slices.IndexFunc(s.receipts, func(other receipt) bool {
		return other.messageID == r.messageID && (other.digest == r.digest || other.restored)
	})
}

// isCopy recognizes a PUBLISH that the gateway has already taken.
func (c *core) isCopy(s *session, r receipt) bool {
	// A copy can arrive even after the PUBCOMP, and then looks like a new event
	// with the same id and payload. For a while it gets no answer: if it is new,
	// the client sends it again, and nothing is lost.
	s.receipts = slices.DeleteFunc(s.receipts, func(old receipt) bool {
		return old.stage == released && c.Now-old.at > c.copyWindow()
	})
	i := s.findReceipt(r)
	if i >= 0 && s.receipts[i].stage == unreleased {
		c.reply(s, mqttsn.Packet{Type: mqttsn.PubRec, MessageID: r.messageID})
	}
	return i >= 0
}

func (c *core) roomForReceipt(s *session) bool {
	if len(s.receipts) < maxReceipts {
		return true
	}
	i := slices.IndexFunc(s.receipts, func(old receipt) bool {
		return old.stage == released || old.stage == unreleased && c.Now-old.at > unreleasedAge
	})
	if i >= 0 {
		s.kept.SetReceived(s.receipts[i].messageID, false)
		s.receipts = slices.Delete(s.receipts, i, i+1)
	}
	return i >= 0
}

func (c *core) onPubRel(s *session, p *mqttsn.Packet) {
	for i := range s.receipts {
		if r := &s.receipts[i]; r.messageID == p.MessageID && r.stage == unreleased {
			r.stage, r.at = released, c.Now
		}
	}
	// The client may use the id again as soon as it has the PUBCOMP.
	done := mqttsn.Packet{Type: mqttsn.PubComp, MessageID: p.MessageID}
	s.kept.SetReceived(p.MessageID, false)
	s.whenKept(func() { c.reply(s, done) })
}
