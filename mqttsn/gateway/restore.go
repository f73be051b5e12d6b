package gateway

import (
	"cmp"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/policy"
)

// unkeptTopicIDs is how many ids are skipped after a restart, since the last REGISTERs may have left before their ids reached the disk.
const unkeptTopicIDs = 1024

// restore brings back the sessions that are on disk. A client that was connected must connect again.
func (c *core) restore() {
	type owed struct {
		*kept.Delivery
		to *session
	}
	var deliveries []owed
	c.restoring = true
	defer func() { c.restoring = false }()
	for _, stored := range c.config.Store.TakeSessions(policy.MQTTSN) {
		s := c.restoreSession(stored)
		if s == nil {
			stored.Delete()
			continue
		}
		for _, d := range stored.Deliveries() {
			deliveries = append(deliveries, owed{d, s})
		}
	}
	slices.SortFunc(deliveries, func(a, b owed) int { return cmp.Compare(a.Serial, b.Serial) })
	for _, d := range deliveries {
		d.to.restoreDelivery(d.Delivery)
	}
}

// restoreSession returns nil for a session that is over.
func (c *core) restoreSession(stored *kept.Session) *session {
	var state keptState
	if err := json.Unmarshal(stored.State, &state); err != nil || c.byID[stored.ID] != nil {
		c.config.Logger.Warn("dropped a kept session that cannot be read", "client", stored.ID)
		return nil
	}
	gone := max(c.clock().Sub(cmp.Or(stored.Left, c.clock())), 0)
	if state.Clean && state.Sleep == 0 || gone >= c.config.SessionExpiry {
		return nil
	}
	s := c.newSession(stored.ID, stored.User)
	s.clean, s.keepAlive, s.period, s.heardAt = state.Clean, state.KeepAlive, state.Sleep, c.Now-gone
	s.lastMessageID = rand.N[uint16](1 << 15) // the client may remember the last ones
	if w := state.Will; w != nil {
		s.will = &will{topic: w.Topic, message: w.Message, qos: mqttsn.QoS(w.QoS), retain: w.Retain}
	}
	if state.Address.IsValid() {
		s.become(principal{state.Address, state.Name})
	}
	s.restoreTopics(stored)
	for sub := range stored.Subscriptions() {
		c.restoreSubscription(s, sub)
	}
	for id := range stored.Received() {
		s.receipts = append(s.receipts, receipt{messageID: id, stage: unreleased, restored: true, at: c.Now})
	}
	if s.kept = stored; state.Sleep > 0 {
		s.enter(asleep)
	}
	for stream := range s.client.Streams {
		s.saveTopic(topicOf(stream))
	}
	s.save()
	c.schedule(s)
	return s
}

func (s *session) restoreTopics(stored *kept.Session) {
	topics := stored.Topics()
	for _, id := range slices.Sorted(maps.Keys(topics)) {
		s.lastTopicID = id - 1
		switch t := topicOf(s.client.Stream(topics[id].Name)); {
		case t == nil || t.id != id:
			stored.ForgetTopic(id)
		case topics[id].Pinned:
			s.pin(t)
		}
	}
	s.lastTopicID = uint16(min(int(s.lastTopicID)+unkeptTopicIDs, maxTopicID))
}

func (c *core) restoreSubscription(s *session, stored kept.Subscription) {
	sub := &subscription{session: s, restored: true, alias: alias{mqttsn.TopicKind(stored.ID >> 16), uint16(stored.ID)}}
	sub.Subscription = route.Subscription{Filter: stored.Filter, QoS: stored.QoS, State: sub}
	if sub.alias.kind == mqttsn.Predefined && c.config.Predefined[sub.alias.id] != sub.Filter { // the id has another meaning now
		sub.alias = alias{}
	}
	if !topic.HasWildcard(sub.Filter) {
		if t := topicOf(s.client.Stream(sub.Filter)); t != nil {
			t.alias = sub.alias
		}
	}
	sub.share = c.broker.subscribe(sub)
	s.client.Subscribe(&sub.Subscription)
}

func (s *session) restoreDelivery(d *kept.Delivery) {
	item, fl := sched.Item{Event: d.Event, QoS: d.QoS, Retain: d.Retain}, &s.flight
	if d.Event == nil {
		*fl = flight{item: item, messageID: d.ID, stage: awaitingComplete}
		s.updateLanes()
		return
	}
	t := topicOf(s.client.Restore(d.Event))
	switch {
	case t == nil: // there is no room for the topic, which has been counted
		s.kept.Drop(d.Event, d.QoS)
		s.kept.Done(d.ID)
	case d.ID == 0:
		t.Offer(item)
	default:
		*fl, s.lastMessageID = flight{topic: t, item: item, messageID: d.ID}, d.ID
		t.Pinned++
		s.returnFlight()
	}
}
