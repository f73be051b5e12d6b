package mqtt

import (
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
)

func (c *conn) unsubscribe(p *packet.Unsubscribe) {
	s, unsuback := c.session, &packet.Unsuback{ID: p.ID, Reasons: make([]packet.Reason, len(p.Filters))}
	for i, filter := range p.Filters {
		if sub := s.client.Subscriptions()[filter]; sub != nil {
			s.unsubscribe(sub)
			s.kept.Unsubscribe(filter)
		} else {
			unsuback.Reasons[i] = packet.NoSubscriptionExisted
		}
	}
	c.busy = true
	c.onceKept(func() {
		c.reply(unsuback)
		c.done()
	})
}

// subscribe puts a subscription in force, in place of any with its key.
func (s *session) subscribe(sub *route.Subscription) {
	s.letGo(s.client.Subscriptions()[sub.Key()])
	s.client.Subscribe(sub)
	s.addClaim(claimOf(sub))
}

func (s *session) unsubscribe(sub *route.Subscription) {
	s.letGo(sub)
	s.client.Unsubscribe(sub)
}

// letGo frees a subscription's part of the budget, and its share at an outside broker. It may be nil.
func (s *session) letGo(sub *route.Subscription) {
	if s.addClaim(-claimOf(sub)); sub != nil && sub.State != nil {
		sub.State.(hub.Share).Cancel()
	}
}

// watch has a subscription end if an outside broker, after an outage, no longer allows it.
func (s *session) watch(sub *route.Subscription) {
	if share, ok := sub.State.(interface{ OnRevoked(func(error)) }); ok {
		share.OnRevoked(func(err error) { s.hub.Do(func() { s.revoke(sub, err) }) })
	}
}

// revoke can tell a client only by hanging up.
func (s *session) revoke(sub *route.Subscription, err error) {
	if s.client.Subscriptions()[sub.Key()] != sub {
		return
	}
	s.unsubscribe(sub)
	s.kept.Unsubscribe(sub.Key())
	s.table.Discard(route.BrokerRefused)
	s.warn("the broker no longer allows an MQTT subscription", "id", s.id, "filter", sub.Filter, "error", err)
	if s.conn != nil {
		s.conn.close(packet.Errorf(packet.NotAuthorized, "the broker no longer allows %.100q", sub.Filter))
	}
}
