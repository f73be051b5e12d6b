package gateway

import (
	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// subscription is one filter of one client.
type subscription struct {
	route.Subscription
	session *session
	share   share
	alias   alias
	// messageID and topicID are those of the SUBACK.
	messageID, topicID uint16
	// retained counts the retained events that it has been offered.
	retained int32
	// handedOver says that the subscription came from another flow, and so has had its retained events.
	handedOver bool
	// restored says that it came from the disk, and is in force before the broker has answered.
	restored bool
}

// subscriptionOf returns nil for nil.
func subscriptionOf(sub *route.Subscription) *subscription {
	if sub == nil {
		return nil
	}
	return sub.State.(*subscription)
}

// subscription returns the session's subscription to a filter, or nil.
func (s *session) subscription(filter string) *subscription {
	return subscriptionOf(s.client.Subscriptions()[filter])
}

// filterOf resolves the topic of a SUBSCRIBE or UNSUBSCRIBE.
func (c *core) filterOf(p *mqttsn.Packet) (string, error) {
	if p.TopicKind != mqttsn.Normal {
		return c.nameOf(nil, p)
	}
	return c.Intern(p.Topic), topic.CheckFilter(p.Topic)
}

func (c *core) onSubscribe(s *session, p *mqttsn.Packet) {
	filter, err := c.filterOf(p)
	sub := &subscription{session: s, alias: alias{p.TopicKind, p.TopicID}, messageID: p.MessageID}
	sub.Subscription = route.Subscription{Filter: filter, QoS: byte(max(p.QoS, 0)), State: sub}
	existing, waiting := s.subscription(filter), s.requested[filter]
	seen, overtaken := c.recognize(s, p, filter)
	repeat := existing != nil && existing.messageID == p.MessageID
	switch {
	case err != nil:
		s.decline(route.InvalidTopic, "a SUBSCRIBE", "filter", short(filter), "reason", err)
		c.subAck(sub, mqttsn.InvalidTopicID)
		return
	case filter == check.Topic:
		c.openLedger(sub)
		return
	case !s.rights().read.Meets(filter):
		s.decline(route.NotAuthorized, "a SUBSCRIBE outside the client's permission", "filter", short(filter))
		c.subAck(sub, mqttsn.NotSupported)
		return
	case waiting != nil && !c.broker.connected():
		// More silence would have the client take the gateway for dead.
		c.cancelRequest(s, filter)
		c.Discard(route.BrokerUnavailable)
		c.subAck(sub, mqttsn.Congestion)
		return
	case waiting != nil && waiting.QoS == sub.QoS && waiting.alias == sub.alias:
		waiting.messageID = p.MessageID // a retry, while the broker is slow
		return
	case seen && repeat && (!p.Dup || existing.QoS > 0):
		// A retry at QoS 0 starts over: without the SUBACK's id, the client could not read the retained event.
		c.Discard(route.Duplicate)
		c.subAck(existing, mqttsn.Accepted)
		return
	case overtaken && !repeat:
		c.Discard(route.Duplicate)
		return
	case waiting != nil:
		waiting.share.Cancel()
	case existing == nil && len(s.client.Subscriptions())+len(s.requested) >= c.config.Limits.Subscriptions:
		s.decline(route.SubscriptionLimit, "a SUBSCRIBE beyond limits.subscriptions", "filter", short(filter))
		c.subAck(sub, mqttsn.Congestion)
		return
	}
	sub.handedOver = c.donor(sub) != nil || repeat && existing.handedOver
	if s.requested == nil {
		s.requested = map[string]*subscription{}
	}
	s.requested[filter] = sub
	sub.share = c.subscribeWhenKept(sub, !topic.HasWildcard(filter))
}

// onSubscribed takes the broker's answer. The SUBACK waits for it, so that
// whatever is published after the SUBACK is delivered.
func (c *core) onSubscribed(sub *subscription, granted byte, err error) {
	s := sub.session
	if sub.restored && err != nil {
		c.onRevoked(sub, err)
	}
	if s.requested[sub.Filter] != sub {
		return
	}
	defer s.saveSubscription(sub.Filter)
	s.forgetRequest(sub.Filter)
	if err != nil {
		c.subAck(sub, c.codeFor(s.client.Address(), s.client.ID, sub.Filter, err))
		return
	}
	existing, donor := s.subscription(sub.Filter), c.donor(sub)
	t, ok := c.roomFor(sub, existing == nil && donor == nil)
	if !ok {
		sub.share.Cancel()
		c.subAck(sub, mqttsn.Congestion)
		return
	}
	sub.QoS = min(sub.QoS, granted)
	counted := existing != nil && existing.QoS > 0 || donor != nil && donor.QoS > 0
	if sub.QoS > 0 && !counted && !s.client.Reserve(sub.Filter) {
		sub.QoS = 0
	}
	if t != nil {
		if t.alias = sub.alias; sub.alias.kind == mqttsn.Normal { // the SUBACK gives the id
			s.setRegistration(t, registered)
		}
		if sub.alias.kind != mqttsn.Short {
			sub.topicID = t.wireID().id
		}
		t.Place()
	}
	c.subAck(sub, mqttsn.Accepted)
	s.forgetRefusals(sub.Filter)
	if donor != nil {
		c.handOver(donor, sub)
	}
	if existing != nil {
		existing.share.Cancel()
	}
	s.client.Subscribe(&sub.Subscription)
}

// roomFor checks the limits that all clients share. It returns the topic of a filter with no wildcard.
func (c *core) roomFor(sub *subscription, additional bool) (t *clientTopic, ok bool) {
	if additional && !c.HasRoom() {
		return nil, false
	}
	if topic.HasWildcard(sub.Filter) {
		return nil, true
	}
	t = topicOf(sub.session.client.Stream(sub.Filter))
	return t, t != nil
}

func (c *core) subAck(sub *subscription, code mqttsn.ReturnCode) {
	answer := mqttsn.Packet{Type: mqttsn.SubAck, TopicID: sub.topicID, MessageID: sub.messageID, Code: code}
	if code == mqttsn.Accepted {
		answer.QoS = mqttsn.QoS(sub.QoS)
	}
	c.reply(sub.session, answer)
}

func (c *core) onUnsubscribe(s *session, p *mqttsn.Packet) {
	filter, _ := c.filterOf(p)
	switch _, overtaken := c.recognize(s, p, filter); {
	case overtaken:
		c.Discard(route.Duplicate)
	case filter == check.Topic:
		c.closeLedger(s)
	default:
		c.cancelRequest(s, filter)
		if sub := s.subscription(filter); sub != nil {
			c.unsubscribe(sub)
		}
	}
	c.reply(s, mqttsn.Packet{Type: mqttsn.UnsubAck, MessageID: p.MessageID})
}

func (c *core) unsubscribe(sub *subscription) {
	sub.share.Cancel()
	sub.session.client.Unsubscribe(&sub.Subscription)
	sub.session.saveSubscription(sub.Filter)
}

func (c *core) cancelRequest(s *session, filter string) {
	if waiting := s.requested[filter]; waiting != nil {
		waiting.share.Cancel()
		s.forgetRequest(filter)
		s.saveSubscription(filter)
	}
}

func (c *core) cancelRequests(s *session) {
	for filter := range s.requested {
		c.cancelRequest(s, filter)
	}
}

func (s *session) forgetRequest(filter string) {
	if delete(s.requested, filter); len(s.requested) == 0 {
		s.requested = nil
	}
}
