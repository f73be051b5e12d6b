package gateway

import (
	"errors"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// receive handles one datagram, which it does not keep.
func (c *core) receive(from path, datagram []byte) {
	if !c.admits(from.remote.Addr()) {
		c.decline(from.remote, "", route.NotAdmitted, "a packet from outside the admitted subnets")
		return
	}
	envelope, inner, err := mqttsn.Unwrap(datagram)
	if err != nil {
		c.decline(from.remote, "", route.Malformed, "a malformed packet", "reason", err)
		return
	}
	from.node = string(envelope.Node)
	s := c.sessionAt(from)
	if c.congested(s, from) {
		c.Discard(route.Flooding)
		return
	}
	p, err := decodeLeniently(inner)
	if err != nil {
		c.decline(from.remote, "", route.Malformed, "a malformed packet", "reason", err)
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
			c.onPublish(s, from, &p)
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
		c.onPublish(s, s.peer.path, p)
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
		c.Discard(route.Unexpected)
	}
}

// turnAway tells a sender with no session to connect again (§6.12).
func (c *core) turnAway(from path, kind mqttsn.Type) {
	c.Discard(route.NoSession)
	// A repeated DISCONNECT needs its answer, but two gateways must not trade them for ever.
	if kind != mqttsn.Disconnect || c.farewells.AllowN(c.clock(), 1) {
		c.replyTo(from, mqttsn.Packet{Type: mqttsn.Disconnect})
	}
}
