package gateway

import (
	"bytes"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

const (
	greetingTimeout = time.Minute
	maxGreetings    = 1 << 14
	// maxWill keeps a full table of clients from holding gigabytes.
	maxWill = 4096
)

// will is what to publish when a client is lost (§6.2 to §6.4).
type will struct {
	topic   string
	message []byte
	qos     mqttsn.QoS
	retain  bool
}

func (w *will) event() message.Message {
	return message.Message{Topic: w.topic, Payload: w.message, QoS: byte(max(w.qos, 0)), Retained: w.retain}
}

// withTopic returns the will after a WILLTOPIC or its update. An empty topic deletes it.
func (w *will) withTopic(p *mqttsn.Packet) (changed *will, ok bool) {
	if p.Topic == "" {
		return nil, true
	}
	if topic.CheckName(p.Topic) != nil {
		return w, false
	}
	changed = &will{topic: p.Topic, qos: p.QoS, retain: p.Retain}
	if w != nil {
		changed.message = w.message
	}
	return changed, true
}

func (c *core) setWillMessage(w *will, text []byte) bool {
	if w == nil || len(text) > min(maxWill, c.config.Limits.Payload) {
		return false
	}
	w.message = bytes.Clone(text)
	return true
}

func (c *core) askForWill(from path, g greeting) {
	earlier := c.greetings[from.address]
	if earlier == nil && len(c.greetings) >= maxGreetings {
		c.refuse(from, route.ClientLimit, mqttsn.Congestion)
		return
	}
	if earlier != nil && earlier.id == g.id && earlier.identity == g.identity {
		g.will = earlier.will // this may be a copy that arrives between the will's two parts
	}
	g.expires = c.Now + greetingTimeout
	c.greetings[from.address] = &g
	c.replyTo(from, mqttsn.Packet{Type: mqttsn.WillTopicReq})
}

// onGreetingWill takes a WILLTOPIC or a WILLMSG. The session may be nil.
func (c *core) onGreetingWill(s *session, from path, p *mqttsn.Packet) {
	g := c.greetings[from.address]
	last := p.Type == mqttsn.WillMsg || p.Topic == ""
	if g == nil || g.identity != from.identity() || p.Type == mqttsn.WillMsg && g.will == nil {
		switch {
		case s == nil:
			c.turnAway(from, p.Type)
		case last && s.state == active: // our CONNACK was lost
			c.reply(s, mqttsn.Packet{Type: mqttsn.ConnAck})
		default:
			c.Discard(route.Unexpected)
		}
		return
	}
	var ok bool
	if p.Type == mqttsn.WillTopic {
		g.will, ok = g.will.withTopic(p)
	} else {
		ok = c.setWillMessage(g.will, p.Data)
	}
	switch {
	case !ok:
		delete(c.greetings, from.address)
		c.refuse(from, route.Malformed, mqttsn.NotSupported)
	case last:
		delete(c.greetings, from.address)
		c.connect(from, g)
	default:
		c.replyTo(from, mqttsn.Packet{Type: mqttsn.WillMsgReq})
	}
}

func (c *core) onWillUpdate(s *session, p *mqttsn.Packet) {
	answer := mqttsn.Packet{Type: mqttsn.WillTopicResp}
	var ok bool
	if p.Type == mqttsn.WillTopicUpd {
		s.will, ok = s.will.withTopic(p)
	} else {
		answer.Type, ok = mqttsn.WillMsgResp, c.setWillMessage(s.will, p.Data)
	}
	if !ok {
		c.Discard(route.Malformed)
		answer.Code = mqttsn.NotSupported
	}
	c.reply(s, answer)
}

// publishWill keeps trying until the broker takes the will, as no client is left to retry.
func (c *core) publishWill(e message.Message) {
	done := func(err error) {
		switch {
		case err == nil:
		case c.lateWills.Len() >= c.config.Limits.Clients:
			c.Discard(route.BrokerUnavailable)
		default:
			c.lateWills.Push(e)
		}
	}
	done(c.broker.publish(e, done))
}

func (c *core) publishLateWills() {
	for waiting := c.lateWills.Len(); waiting > 0; waiting-- {
		if c.publishWill(c.lateWills.Pop()); c.lateWills.Len() == waiting {
			return // refused again, as the rest would be
		}
	}
	c.lateWills.Shrink()
}
