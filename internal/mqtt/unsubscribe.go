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
