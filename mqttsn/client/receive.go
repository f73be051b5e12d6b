package client

import (
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

// maxHeld bounds the events that wait for the answer that explains their topic id.
const maxHeld = 256

// receive handles a packet from the gateway. It never waits for the application.
func (c *Client) receive(p *mqttsn.Packet, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.stats.Malformed++
		return
	}
	c.heard = time.Now()
	if c.state == Closed && p.Type != mqttsn.Disconnect {
		return
	}
	switch p.Type {
	case mqttsn.Publish, mqttsn.Register, mqttsn.PubRel:
		c.receiveDelivery(p)
	case mqttsn.PingReq:
		if c.state == Active {
			c.reply(mqttsn.Packet{Type: mqttsn.PingResp})
		}
	case mqttsn.WillTopicReq, mqttsn.WillMsgReq:
		c.tellWill(p.Type)
	case mqttsn.Disconnect:
		c.receiveDisconnect(p)
	case mqttsn.ConnAck:
		if !c.answer(p) && p.Code == mqttsn.Accepted {
			c.recoverFromStrayConnect()
		}
	case mqttsn.PubAck:
		if p.Code == mqttsn.InvalidTopicID {
			c.topics.stopSending(p.TopicID)
		}
		c.answer(p)
	default:
		c.answer(p)
	}
}

func (c *Client) reply(p mqttsn.Packet) {
	_ = c.send(&p) // it is short, or was checked when it was set
}

func (c *Client) receiveDisconnect(p *mqttsn.Packet) {
	switch connecting := c.awaiting(mqttsn.Connect); {
	case c.answer(p):
		c.echoesUntil = c.heard.Add(c.config.RetryInterval)
	case connecting != nil && connecting.step.Type != 0:
		connecting.step, connecting.setback = mqttsn.Packet{}, errWillRefused
	case connecting != nil || c.heard.Before(c.echoesUntil):
		// If the session is really gone, the next packet gets the same answer.
	default:
		c.seen.forgetRecent()
		c.lose(c.session, errDisconnected)
	}
}

func (c *Client) receiveDelivery(p *mqttsn.Packet) {
	if k := c.awaiting(mqttsn.Connect); k != nil && k.request.CleanSession {
		return // it belongs to the session that is being replaced
	}
	if k := c.awaiting(mqttsn.PingReq); k != nil && k.request.ClientID != "" {
		k.progressed = true // PINGRESP comes after the events that were kept
	}
	switch p.Type {
	case mqttsn.Register:
		ack := mqttsn.Packet{Type: mqttsn.RegAck, TopicID: p.TopicID, MessageID: p.MessageID, Code: mqttsn.NotSupported}
		if topic.CheckName(p.Topic) == nil {
			c.topics.learn(p.TopicID, p.Topic)
			ack.Code = mqttsn.Accepted
		}
		c.reply(ack)
		c.releaseHeld()
	case mqttsn.PubRel:
		c.seen.release(p.MessageID, c.heard)
		c.reply(mqttsn.Packet{Type: mqttsn.PubComp, MessageID: p.MessageID})
	default:
		p.Data = slices.Clone(p.Data)
		c.receiveEvent(p)
	}
}

// receiveEvent takes a PUBLISH whose payload it may keep.
func (c *Client) receiveEvent(p *mqttsn.Packet) {
	name := c.topics.name(p)
	if name == "" && p.TopicKind == mqttsn.Normal {
		// The SUBACK or REGACK that gives the id may have been lost or overtaken.
		if c.awaiting(mqttsn.Subscribe) != nil || c.awaiting(mqttsn.Register) != nil {
			if len(c.held) < maxHeld {
				c.held = append(c.held, *p)
			} else if p.QoS <= 0 {
				c.stats.Dropped++
			}
			return
		}
		name = c.topics.inherited[p.TopicID]
	}
	ack := mqttsn.Packet{Type: mqttsn.PubAck, TopicID: p.TopicID, MessageID: p.MessageID}
	if name == "" {
		c.stats.UnknownTopic++
		ack.Code = mqttsn.InvalidTopicID
		c.reply(ack)
		return
	}
	m := Message{Topic: name, Payload: p.Data, QoS: max(0, int(p.QoS)), Retain: p.Retain, Dup: p.Dup, ID: p.MessageID, Received: c.heard}
	if m.QoS == 0 || !c.seen.has(m) {
		if !c.inbox.addMessage(m) {
			if m.QoS == 0 {
				c.stats.Dropped++
			}
			return
		}
		c.stats.Received++
		c.seen.add(m)
	}
	if m.QoS == 2 {
		ack.Type = mqttsn.PubRec
	}
	if m.QoS > 0 {
		c.reply(ack)
	}
}

// releaseHeld looks at the held events again. It needs c.mu.
func (c *Client) releaseHeld() {
	held := c.held
	c.held = nil
	for i := 0; i < len(held) && c.state != Closed; i++ {
		c.receiveEvent(&held[i])
	}
}
