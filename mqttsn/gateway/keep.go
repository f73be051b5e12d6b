package gateway

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// keptState is what the store holds of a session, beside its subscriptions, topic ids and events.
type keptState struct {
	Clean bool `json:"clean,omitempty"`
	// Sleep is set while the client sleeps.
	Sleep     time.Duration `json:"sleep,omitempty"`
	KeepAlive time.Duration `json:"keep_alive"`
	Will      *keptWill     `json:"will,omitempty"`
	// Address and Name are those that its permission goes by.
	Address netip.Addr `json:"address,omitzero"`
	Name    string     `json:"name,omitempty"`
}

type keptWill struct {
	Topic   string `json:"topic"`
	Message []byte `json:"message,omitempty"`
	QoS     int8   `json:"qos,omitempty"`
	Retain  bool   `json:"retain,omitempty"`
}

// keep starts to hold a session on disk, with all that it has so far. That is
// for one that is not clean, and for a sleeper, which no DISCONNECT could reach.
func (c *core) keep(s *session) {
	if c.config.Store == nil || s.kept != nil {
		return
	}
	s.kept = c.config.Store.NewSession(kept.Info{Transport: policy.MQTTSN, ID: s.client.ID, User: s.identity})
	for filter := range s.client.Subscriptions() {
		s.saveSubscription(filter)
	}
	for filter := range s.requested {
		s.saveSubscription(filter)
	}
	for stream := range s.client.Streams {
		s.saveTopic(topicOf(stream))
	}
	for _, r := range s.receipts {
		if r.stage == unreleased {
			s.kept.SetReceived(r.messageID, true)
		}
	}
	if fl := &s.flight; fl.stage != idle {
		s.kept.Hold(fl.item.Event, fl.item.QoS, fl.item.Retain)
		if s.kept.Sent(fl.item.Event, fl.item.QoS, fl.messageID); fl.stage == awaitingComplete {
			s.kept.Arrived(fl.messageID)
		}
	}
	var waiting []sched.Item
	for _, q := range s.client.Waiting() {
		waiting = appendUnsent(waiting, q)
	}
	slices.SortFunc(waiting, func(a, b sched.Item) int { return cmp.Compare(a.Serial, b.Serial) })
	for _, item := range waiting {
		s.kept.Hold(item.Event, item.QoS, item.Retain)
	}
}

// appendUnsent adds a queue's QoS 1 and 2 events that have not been sent.
func appendUnsent(items []sched.Item, q *sched.Queue) []sched.Item {
	for i := 0; q.Reliable() && i < q.Len(); i++ {
		if !q.At(i).Again {
			items = append(items, *q.At(i))
		}
	}
	return items
}

// whenKept runs next once what has been noted of a session is on disk. If the disk
// fails, which the store reports, the session goes on from memory.
func (s *session) whenKept(next func()) {
	if s.kept == nil {
		next()
		return
	}
	s.core.config.Store.After(func(error) { next() })
}

// save writes the session's own fields if they have changed.
func (s *session) save() {
	if s.kept == nil {
		return
	}
	state := keptState{Clean: s.clean, KeepAlive: s.keepAlive, Address: s.principal.address, Name: s.principal.name}
	if s.state == asleep || s.state == awake {
		state.Sleep = s.period
	}
	if w := s.will; w != nil {
		state.Will = &keptWill{Topic: w.topic, Message: w.message, QoS: int8(w.qos), Retain: w.retain}
	}
	data, _ := json.Marshal(state) // its fields cannot fail
	if gone := s.state == away; gone != s.kept.Left.IsZero() && bytes.Equal(data, s.kept.State) {
		return
	}
	s.kept.State, s.kept.Expiry, s.kept.Left = data, s.core.config.SessionExpiry, time.Time{}
	if s.state == away {
		s.kept.Left = s.core.clock()
	}
	s.kept.Save()
}

func (s *session) saveTopic(t *clientTopic) {
	s.kept.SetTopic(t.id, kept.Topic{Name: t.Topic.Name, Pinned: t.pinned})
}

// saveSubscription writes what the client has, or has asked for, under a filter.
func (s *session) saveSubscription(filter string) {
	if s.kept == nil {
		return
	}
	if sub := cmp.Or(s.requested[filter], s.subscription(filter)); sub != nil {
		s.kept.Subscribe(filter, kept.Subscription{Filter: filter, QoS: sub.QoS, ID: uint32(sub.alias.kind)<<16 | uint32(sub.alias.id)})
	} else {
		s.kept.Unsubscribe(filter)
	}
}

// laterShare is a subscription that goes to the broker once it is on disk, so that its SUBACK holds after a crash.
type laterShare struct {
	share
	cancelled bool
}

func (l *laterShare) Cancel() {
	if l.cancelled = true; l.share != nil {
		l.share.Cancel()
	}
}

func (c *core) subscribeWhenKept(sub *subscription, named bool) share {
	s, later := sub.session, new(laterShare)
	if s.kept == nil {
		return c.broker.subscribe(sub)
	}
	if s.saveSubscription(sub.Filter); named {
		s.client.Stream(sub.Filter) // for the id that the SUBACK will give
	}
	s.whenKept(func() {
		if !later.cancelled {
			later.share = c.broker.subscribe(sub)
		}
	})
	return later
}

// numberFirst puts a QoS 2 event back until its message id is on disk. Under
// another id after a crash, the client would take it for a new event.
func (c *core) numberFirst(s *session, t *clientTopic, item *sched.Item) {
	t.Sent(item, s.resumedAt)
	id, fl := c.flightSent(s, t, item), &s.flight
	fl.retry, fl.unkept, fl.first = retry{}, true, true
	s.returnFlight()
	s.whenKept(func() {
		if fl.messageID == id {
			fl.unkept = false
			s.updateLanes()
		}
	})
}

// Dropped implements [route.Session].
func (s *session) Dropped(_ *route.Stream, item sched.Item) {
	if item.QoS > 0 && !item.Again {
		s.kept.Drop(item.Event, item.QoS)
	}
	s.checkWaking()
}
