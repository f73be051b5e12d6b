package gateway

import (
	"errors"

	"github.com/priodex/priodex/mqttsn"
)

// receive handles one datagram, which it does not keep.
func (c *core) receive(from path, datagram []byte) {
	if !c.admits(from.remote.Addr()) {
		c.discard(notAdmitted)
		return
	}
	envelope, inner, err := mqttsn.Unwrap(datagram)
	if err != nil {
		c.discard(malformed)
		return
	}
	from.node = string(envelope.Node)
	s := c.sessionAt(from)
	if c.congested(s, from) {
		c.discard(flooding)
		return
	}
	p, err := mqttsn.Decode(inner)
	if err != nil {
		c.discard(malformed)
		if errors.Is(err, mqttsn.ErrVersion) {
			c.replyTo(from, mqttsn.Packet{Type: mqttsn.ConnAck, Code: mqttsn.NotSupported})
		}
		return
	}
	if s != nil {
		c.hear(s, from)
	}
	switch p.Type {
	case mqttsn.Advertise, mqttsn.GWInfo: // other gateways' announcements, or the echo of ours
	case mqttsn.SearchGW:
		c.onSearch(from)
	case mqttsn.Connect:
		c.onConnect(from, &p)
	case mqttsn.WillTopic, mqttsn.WillMsg:
		c.onGreetingWill(s, from, &p)
	case mqttsn.PingReq:
		c.onPing(s, from, &p)
	default:
		switch {
		case p.Type == mqttsn.Publish && p.QoS < 0:
			c.onPublish(s, &p)
		case s == nil:
			c.turnAway(from, p.Type)
		default:
			c.receiveInSession(s, &p)
		}
	}
}

func (c *core) receiveInSession(s *session, p *mqttsn.Packet) {
	switch p.Type {
	case mqttsn.Register:
		c.onRegister(s, p)
	case mqttsn.RegAck:
		c.onRegAck(s, p)
	case mqttsn.Publish:
		c.onPublish(s, p)
	case mqttsn.PubRel:
		c.onPubRel(s, p)
	case mqttsn.PubAck:
		c.onPubAck(s, p)
	case mqttsn.PubRec:
		c.onPubRec(s, p)
	case mqttsn.PubComp:
		c.onPubComp(s, p)
	case mqttsn.Subscribe:
		c.onSubscribe(s, p)
	case mqttsn.Unsubscribe:
		c.onUnsubscribe(s, p)
	case mqttsn.Disconnect:
		c.onDisconnect(s, p)
	case mqttsn.WillTopicUpd, mqttsn.WillMsgUpd:
		c.onWillUpdate(s, p)
	case mqttsn.PingResp: // being heard was all that it had to do
	default:
		c.discard(unexpected)
	}
}

// congested reports whether too many answers wait already. Control packets are
// never shed, so their bound is kept by ignoring the request, which is retried.
func (c *core) congested(s *session, from path) bool {
	if s != nil {
		return s.peer.controls >= maxPeerControls || s.pacer.lane(controlClass).len() >= maxLinkControls
	}
	return c.place(from.remote).pacer.lane(controlClass).len() >= maxLinkControls
}

// turnAway tells a sender with no session to connect again (§6.12).
func (c *core) turnAway(from path, kind mqttsn.Type) {
	c.discard(noSession)
	// A repeated DISCONNECT needs its answer, but two gateways must not trade them for ever.
	if kind != mqttsn.Disconnect || c.farewells.AllowN(c.clock(), 1) {
		c.replyTo(from, mqttsn.Packet{Type: mqttsn.Disconnect})
	}
}

// reply queues a control packet for a session, if it has an address.
func (c *core) reply(s *session, p mqttsn.Packet) {
	if s.peer != nil {
		c.queueEncoded(s.placement, s.peer, &p, controlClass, 0)
	}
}

// replyTo queues a control packet for a sender that may have no session.
func (c *core) replyTo(to path, p mqttsn.Packet) {
	if s := c.sessionAt(to); s != nil {
		c.reply(s, p)
		return
	}
	c.queueEncoded(c.place(to.remote), &peer{path: to}, &p, controlClass, 0)
}

// queueEncoded queues a packet that is no event, and so has no feed.
func (c *core) queueEncoded(at placement, to *peer, p *mqttsn.Packet, class int16, mark uint8) {
	data, err := p.AppendBinary(nil)
	if err != nil || len(data) > to.room() {
		c.discard(tooLarge)
		return
	}
	to.controls++
	c.enqueue(at.pacer, &delivery{peer: to, event: &event{data: data}, class: class, ticket: mark})
}
