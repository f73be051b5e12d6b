package mqtt

import (
	"cmp"
	"slices"

	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// restore brings the kept sessions back, as away. Those that were connected count as having left just now.
func (s *Server) restore() {
	type owed struct {
		*kept.Delivery
		to *session
	}
	var sessions []*session
	var deliveries []owed
	for _, stored := range s.store.TakeSessions(policy.MQTT) {
		restored := s.restoreSession(stored)
		sessions = append(sessions, restored)
		for _, d := range stored.Deliveries() {
			deliveries = append(deliveries, owed{d, restored})
		}
	}
	slices.SortFunc(deliveries, func(a, b owed) int { return cmp.Compare(a.Serial, b.Serial) })
	s.restoring = true
	for _, d := range deliveries {
		d.to.restoreDelivery(d.Delivery)
	}
	s.restoring = false
	for _, restored := range sessions {
		restored.returnFlights()
		restored.client.Restrict(s.access.Users[restored.user].Read)
	}
	for _, restored := range sessions {
		restored.review()
	}
}

func (s *Server) restoreSession(stored *kept.Session) *session {
	restored := s.newSession(stored.ID)
	restored.kept, restored.user, restored.expiry, restored.left = stored, stored.User, stored.Expiry, stored.Left
	if stored.Left.IsZero() {
		restored.left = s.now()
	}
	restored.client.SetAway(true)
	if frame, size, _ := packet.Split(stored.State); size > 0 && frame.Type() == packet.CONNECT {
		if p, err := frame.Decode(packet.V5); err == nil {
			restored.will = p.(*packet.Connect).Will
		}
	}
	for id := range stored.Received() {
		restored.setReceived(id, receivedEarlier)
	}
	for k := range stored.Subscriptions() {
		sub := &route.Subscription{
			Filter: k.Filter, Group: k.Group, QoS: k.QoS, ID: k.ID, NoLocal: k.NoLocal, RetainAsPublished: k.RetainAsPublished, Worth: k.Worth,
		}
		if s.embedded == nil {
			sub.State = s.hub.Broker.Subscribe(sub.Filter, sub.QoS, func(_ byte, err error) {
				if err != nil {
					s.hub.Do(func() { restored.revoke(sub, err) })
				}
			}, nil)
			restored.watch(sub)
		}
		restored.subscribe(sub)
	}
	return restored
}

func (s *session) restoreDelivery(d *kept.Delivery) {
	item := sched.Item{Event: d.Event, Tag: d.ID, QoS: d.QoS, Retain: d.Retain}
	var stream *route.Stream
	if d.Event != nil {
		stream = s.client.Restore(d.Event)
	}
	switch {
	case d.Event != nil && stream == nil: // there is no room for the topic, which has been counted
		s.kept.Drop(d.Event, d.QoS)
		s.kept.Done(d.ID)
	case d.ID == 0:
		stream.Offer(item)
	default:
		s.launch(stream, item, true)
	}
}

func keptForm(sub *route.Subscription) kept.Subscription {
	return kept.Subscription{
		Filter: sub.Filter, Group: sub.Group, QoS: sub.QoS, ID: sub.ID, NoLocal: sub.NoLocal, RetainAsPublished: sub.RetainAsPublished, Worth: sub.Worth,
	}
}
