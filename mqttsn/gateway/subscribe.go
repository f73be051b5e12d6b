package gateway

import (
	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

// levelsPerTopic bounds the trie, which deep filters would otherwise make far larger than their text.
const levelsPerTopic = 4

// subscription is one filter of one client.
type subscription struct {
	session *session
	filter  string
	share   share
	index   int // in its node of the trie
	alias   alias
	// messageID and topicID are those of the SUBACK.
	messageID, topicID uint16
	qos                mqttsn.QoS
	// handedOver says that the subscription came from another flow, and so has had its retained events.
	handedOver bool
}

// filterOf resolves the topic of a SUBSCRIBE or UNSUBSCRIBE.
func (c *core) filterOf(p *mqttsn.Packet) (filter string, ok bool) {
	if p.TopicKind != mqttsn.Normal {
		return c.nameOf(nil, p)
	}
	if t := c.topics.byName[p.Topic]; t != nil {
		return t.name, true // one copy of the name serves all its subscribers
	}
	return p.Topic, topic.CheckFilter(p.Topic) == nil
}

func (c *core) onSubscribe(s *session, p *mqttsn.Packet) {
	filter, ok := c.filterOf(p)
	sub := &subscription{session: s, filter: filter, alias: alias{p.TopicKind, p.TopicID}, messageID: p.MessageID, qos: max(p.QoS, 0)}
	existing, waiting := s.subscriptions[filter], s.requested[filter]
	seen, overtaken := c.recognize(s, p, filter)
	repeat := existing != nil && existing.messageID == p.MessageID
	switch {
	case !ok:
		c.discard(invalidTopic)
		c.subAck(sub, mqttsn.InvalidTopicID)
		return
	case filter == check.Topic:
		c.openLedger(sub)
		return
	case waiting != nil && !c.broker.connected():
		// More silence would have the client take the gateway for dead.
		c.cancelRequest(s, filter)
		c.discard(brokerUnavailable)
		c.subAck(sub, mqttsn.Congestion)
		return
	case waiting != nil && waiting.qos == sub.qos && waiting.alias == sub.alias:
		waiting.messageID = p.MessageID // a retry, while the broker is slow
		return
	case seen && repeat && (!p.Dup || existing.qos > 0):
		// A retry at QoS 0 starts over: without the SUBACK's id, the client could not read the retained event.
		c.discard(duplicate)
		c.subAck(existing, mqttsn.Accepted)
		return
	case overtaken && !repeat:
		c.discard(duplicate)
		return
	case waiting != nil:
		waiting.share.Cancel()
	case existing == nil && len(s.subscriptions)+len(s.requested) >= c.config.Limits.Subscriptions:
		c.discard(subscriptionLimit)
		c.subAck(sub, mqttsn.Congestion)
		return
	}
	sub.handedOver = c.donor(sub) != nil || repeat && existing.handedOver
	if s.requested == nil {
		s.requested = map[string]*subscription{}
	}
	s.requested[filter] = sub
	sub.share = c.broker.subscribe(sub)
}

// onSubscribed takes the broker's answer. The SUBACK waits for it, so that
// whatever is published after the SUBACK is delivered.
func (c *core) onSubscribed(sub *subscription, granted mqttsn.QoS, err error) {
	s := sub.session
	if s.requested[sub.filter] != sub {
		return
	}
	s.forgetRequest(sub.filter)
	if err != nil {
		c.discard(invalidTopic)
		c.subAck(sub, mqttsn.NotSupported)
		return
	}
	existing, donor := s.subscriptions[sub.filter], c.donor(sub)
	f, ok := c.roomFor(sub, existing == nil && donor == nil)
	if !ok {
		sub.share.Cancel()
		c.subAck(sub, mqttsn.Congestion)
		return
	}
	sub.qos = min(sub.qos, granted)
	counted := existing != nil && existing.qos > 0 || donor != nil && donor.qos > 0
	if sub.qos > 0 && !counted && !c.reserve(s, sub.filter) {
		sub.qos = 0
	}
	if f != nil {
		if f.alias = sub.alias; sub.alias.kind == mqttsn.Normal {
			c.markRegistered(f)
		}
		if sub.alias.kind != mqttsn.Short {
			sub.topicID = f.wireID().id
		}
	}
	c.subAck(sub, mqttsn.Accepted)
	s.forgetRefusals(sub.filter)
	if donor != nil {
		c.handOver(donor, sub)
	}
	if existing != nil {
		c.unsubscribe(existing)
	}
	s.subscriptions[sub.filter] = sub
	c.subscribed++
	c.trieNodes += c.subscriptions.add(sub)
	c.subscriptionChanged(sub)
	c.pump(s)
}

// roomFor checks the limits that all clients share. It returns the feed of a filter with no wildcard.
func (c *core) roomFor(sub *subscription, additional bool) (f *feed, ok bool) {
	if limits := c.config.Limits; additional && (c.subscribed >= limits.TopicIDs || c.trieNodes >= levelsPerTopic*limits.Topics) {
		c.discard(subscriptionLimit)
		return nil, false
	}
	if topic.HasWildcard(sub.filter) {
		return nil, true
	}
	f = c.feedOf(sub.session, c.topicNamed(sub.filter))
	return f, f != nil
}

func (c *core) subAck(sub *subscription, code mqttsn.ReturnCode) {
	answer := mqttsn.Packet{Type: mqttsn.SubAck, TopicID: sub.topicID, MessageID: sub.messageID, Code: code}
	if code == mqttsn.Accepted {
		answer.QoS = sub.qos
	}
	c.reply(sub.session, answer)
}

func (c *core) onUnsubscribe(s *session, p *mqttsn.Packet) {
	filter, _ := c.filterOf(p)
	switch _, overtaken := c.recognize(s, p, filter); {
	case overtaken:
		c.discard(duplicate)
	case filter == check.Topic:
		c.closeLedger(s)
	default:
		c.cancelRequest(s, filter)
		if sub := s.subscriptions[filter]; sub != nil {
			c.unsubscribe(sub)
		}
	}
	c.reply(s, mqttsn.Packet{Type: mqttsn.UnsubAck, MessageID: p.MessageID})
}

func (c *core) unsubscribe(sub *subscription) {
	sub.share.Cancel()
	delete(sub.session.subscriptions, sub.filter)
	c.subscribed--
	c.trieNodes -= c.subscriptions.remove(sub)
	c.subscriptionChanged(sub)
}

func (c *core) subscriptionChanged(sub *subscription) {
	c.reroute(sub.filter)
	c.listing.touch(sub.session)
	c.changed = true
}

func (c *core) cancelRequest(s *session, filter string) {
	if waiting := s.requested[filter]; waiting != nil {
		waiting.share.Cancel()
		s.forgetRequest(filter)
	}
}

func (c *core) cancelRequests(s *session) {
	for _, sub := range s.requested {
		sub.share.Cancel()
	}
	s.requested = nil
}

func (s *session) forgetRequest(filter string) {
	if delete(s.requested, filter); len(s.requested) == 0 {
		s.requested = nil
	}
}
