package gateway

import (
	"cmp"
	"errors"
	"time"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// greeting is a CONNECT. While it waits for a will it leaves the session alone,
// so that a stray copy of the packet cannot interrupt the session that it began.
type greeting struct {
	id, identity string
	clean        bool
	keepAlive    time.Duration
	hasWill      bool
	will         *will
	expires      time.Duration
}

func (c *core) onConnect(from path, p *mqttsn.Packet) {
	if err := checkClientID(p.ClientID); err != nil {
		c.refuse(from, p.ClientID, route.Malformed, err)
		return
	}
	g := greeting{
		id:        p.ClientID,
		identity:  from.identity(),
		clean:     p.CleanSession,
		keepAlive: cmp.Or(time.Duration(p.Duration)*time.Second, longestPeriod),
		hasWill:   p.Will,
	}
	if p.Will {
		c.askForWill(from, g)
		return
	}
	delete(c.greetings, from.address)
	c.connect(from, &g)
}

// refuse turns a CONNECT down.
func (c *core) refuse(to path, id string, why route.Reason, err error) {
	c.decline(to.remote, id, why, "a CONNECT", "reason", err)
	code := mqttsn.NotSupported
	if why == route.ClientLimit {
		code = mqttsn.Congestion
	}
	c.replyTo(to, mqttsn.Packet{Type: mqttsn.ConnAck, Code: code})
}

func (c *core) connect(from path, g *greeting) {
	s := c.byID[g.id]
	switch {
	case s != nil && s.identity != g.identity:
		c.refuse(from, g.id, route.NotAdmitted, errors.New("the client id belongs to another DTLS identity"))
		return
	case s != nil && !s.opensTo(from):
		c.refuse(from, g.id, route.NotAuthorized, errOtherRights)
		return
	case g.will != nil && !c.rightsOf(from.principal()).write.Covers(g.will.topic):
		c.refuse(from, g.id, route.NotAuthorized, errors.New("the will is outside the client's permission"))
		return
	case s == nil && len(c.byID) >= c.config.Limits.Clients:
		c.refuse(from, g.id, route.ClientLimit, errors.New("limits.clients is reached"))
		return
	}
	// The network may deliver a CONNECT twice, the copy after a SUBSCRIBE. To
	// clean the session then would cut the client off without its knowing.
	repeated := s != nil && s.clean && s.peer != nil && s.peer.path == from && c.Now-s.connectedAt < c.connectWindow()
	if s != nil && s.state == active && s.peer.address != from.address {
		c.reply(s, mqttsn.Packet{Type: mqttsn.Disconnect})
	}
	if s != nil && g.clean && !repeated {
		c.end(s)
		s = nil
	}
	if s == nil {
		s = c.newSession(g.id, g.identity)
	}
	if g.hasWill || g.clean {
		s.will = g.will
	}
	if !repeated {
		s.connectedAt, s.recent = c.Now, nil
	}
	// A client that has restarted knows no topic ids, so each is registered again.
	c.suspend(s, asleep)
	for stream := range s.client.Streams {
		t := topicOf(stream)
		t.registration, t.tries = unregistered, 0
	}
	if s.peer == nil || s.peer.path != from {
		c.bind(s, from)
	}
	s.clean, s.keepAlive, s.period = g.clean, g.keepAlive, g.keepAlive
	if !s.clean {
		c.keep(s)
	}
	c.reply(s, mqttsn.Packet{Type: mqttsn.ConnAck})
	c.resume(s, active)
}

func (c *core) onDisconnect(s *session, p *mqttsn.Packet) {
	c.reply(s, mqttsn.Packet{Type: mqttsn.Disconnect})
	if p.Duration == 0 {
		c.disconnect(s)
		return
	}
	if s.state == active {
		s.doubtfulSleep = s.sleptAt != 0 && c.Now-s.sleptAt < c.connectWindow()
	}
	s.period, s.sleptAt = time.Duration(p.Duration)*time.Second, c.Now
	c.keep(s)
	c.suspend(s, asleep)
	c.schedule(s)
}

func (c *core) onPing(s *session, from path, p *mqttsn.Packet) {
	if p.ClientID != "" && (s == nil || s.client.ID != p.ClientID) {
		// A sleeper is known by its id, since its port may have changed meanwhile.
		s = c.byID[p.ClientID]
		if s == nil || s.identity != from.identity() || !s.opensTo(from) || s.state != asleep && s.state != awake {
			c.turnAway(from, p.Type)
			return
		}
		c.suspend(s, asleep)
		c.bind(s, from)
	}
	switch {
	case s == nil:
		c.turnAway(from, p.Type)
	case s.state == active:
		c.reply(s, mqttsn.Packet{Type: mqttsn.PingResp})
	case s.state == asleep && s.doubtfulSleep && p.ClientID == "":
		// It pings as an active client does, so the request to sleep was a late copy.
		c.reply(s, mqttsn.Packet{Type: mqttsn.PingResp})
		s.period = s.keepAlive
		c.resume(s, active)
	case s.state == asleep:
		c.resume(s, awake)
	}
}
