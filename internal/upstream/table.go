package upstream

import (
	"container/list"
	"log/slog"
	"slices"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

const (
	maxRequestFilters = 256
	maxRequestBytes   = 32 << 10
	// maxStrikes is how often a filter may be awaiting its SUBACK when the
	// connection breaks before it is taken for the cause.
	maxStrikes = 3
	// leavingTime bounds how long copies for a removed filter are expected.
	leavingTime = 2 * time.Second
)

// filter is one subscription at the broker.
type filter struct {
	name    string
	users   int
	waiting []*Subscription // for the next SUBACK

	held         bool // the broker has it
	doubtful     bool // the connection broke with a request for it unanswered
	lapsed       bool // its users have it, but the broker has lost it
	asked        bool // in the request that is under way
	qos, granted byte
	strikes      int
	left         time.Time // when it was removed, while copies for it may be queued at the broker

	queue  *list.List
	place  *list.Element
	replay *replay
}

// request is a SUBSCRIBE or UNSUBSCRIBE.
type request struct {
	subscribe bool
	qos       byte
	filters   []*filter
	joiners   [][]*Subscription // by filter
}

// table holds the filters that are wanted and those that the broker has, and
// works out the requests that make them equal. It does no I/O.
type table struct {
	index
	log *slog.Logger
	// qos is the highest that anybody has asked for, and every filter gets it.
	// With mixed levels, Mosquitto delivers at that of whichever filter it finds
	// first, and copies of an event overtake each other.
	qos                        byte
	toSubscribe, toUnsubscribe list.List
	unsubscribeNext            bool
	refused, leaving           []*filter
	replays                    replays
}

func (t *table) join(s *Subscription) {
	if err := checkFilter(s.name); err != nil {
		s.answer(0, err)
		return
	}
	if s.qos > t.qos {
		t.qos = s.qos
		t.reviewAll()
	}
	f := t.byName[s.name]
	if f == nil {
		f = &filter{name: s.name}
		t.add(f)
	}
	s.filter = f
	f.users++
	if f.held && !f.asked && !f.doubtful && f.qos >= s.qos && s.retained == nil {
		s.answer(f.granted, nil)
	} else {
		f.waiting = append(f.waiting, s) // a repeated SUBSCRIBE has the broker send retained messages again
	}
	t.review(f)
}

func (t *table) leave(s *Subscription) {
	f := s.filter
	s.filter = nil
	if f.users--; len(f.waiting) > 2*f.users {
		f.waiting = slices.DeleteFunc(f.waiting, func(s *Subscription) bool { return s.filter == nil })
	}
	t.review(f)
}

// review puts f in the queue that it belongs in, or forgets it.
func (t *table) review(f *filter) {
	var queue *list.List
	switch {
	case f.asked:
	case f.users > 0:
		if !f.held || f.doubtful || f.qos < t.qos || len(f.waiting) > 0 {
			queue = &t.toSubscribe
		}
	case f.held || f.doubtful:
		queue = &t.toUnsubscribe
	case f.left.IsZero() && t.byName[f.name] == f:
		t.remove(f)
	}
	if queue == f.queue {
		return
	}
	if f.queue != nil {
		f.queue.Remove(f.place)
	}
	if f.queue, f.place = queue, nil; queue != nil {
		f.place = queue.PushBack(f)
	}
}

func (t *table) reviewAll() {
	for _, f := range t.byName {
		t.review(f)
	}
}

// next returns the request to send, or nil. One is under way at a time, so
// batches grow with the demand.
func (t *table) next() *request {
	queue := &t.toSubscribe
	if queue.Len() == 0 || t.unsubscribeNext && t.toUnsubscribe.Len() > 0 {
		queue = &t.toUnsubscribe
	}
	if queue.Len() == 0 {
		return nil
	}
	r := &request{subscribe: queue == &t.toSubscribe, qos: t.qos}
	t.unsubscribeNext = r.subscribe
	for size := 0; queue.Len() > 0 && len(r.filters) < maxRequestFilters && size < maxRequestBytes; {
		f := queue.Front().Value.(*filter)
		suspect := r.subscribe && f.strikes > 0
		if suspect && len(r.filters) > 0 {
			break
		}
		r.filters, r.joiners, size = append(r.filters, f), append(r.joiners, f.waiting), size+len(f.name)
		f.asked, f.waiting = true, nil
		t.review(f)
		if suspect {
			break
		}
	}
	return r
}

func (r *request) packet(id uint16) packets.ControlPacket {
	names := make([]string, len(r.filters))
	for i, f := range r.filters {
		names[i] = f.name
	}
	if r.subscribe {
		return subscribePacket(id, names, r.qos)
	}
	p := packets.NewControlPacket(packets.Unsubscribe).(*packets.UnsubscribePacket)
	p.MessageID, p.Topics = id, names
	return p
}

func subscribePacket(id uint16, names []string, qos byte) packets.ControlPacket {
	p := packets.NewControlPacket(packets.Subscribe).(*packets.SubscribePacket)
	p.MessageID, p.Topics, p.Qoss = id, names, slices.Repeat([]byte{qos}, len(names))
	return p
}

func (t *table) subscribed(r *request, codes []byte, now time.Time) {
	for i, f := range r.filters {
		f.doubtful, f.strikes = false, 0
		if codes[i] > 2 {
			t.refuse(f, r.joiners[i])
			continue
		}
		t.replays.open(f, r.joiners[i], now)
		f.asked, f.held, f.lapsed, f.qos, f.granted = false, true, false, r.qos, codes[i]
		for _, s := range r.joiners[i] {
			s.answer(f.granted, nil)
		}
		t.review(f)
	}
}

// refuse turns the joiners away. The filter stays out of the queues until
// retryRefused, for the sake of any users that it had before.
func (t *table) refuse(f *filter, joiners []*Subscription) {
	if f.lapsed {
		t.log.Warn("the broker refuses a subscription that it had accepted", "filter", f.name)
	}
	for _, s := range joiners {
		s.answer(0, ErrRefused)
		if s.filter != nil {
			t.leave(s)
		}
	}
	f.asked = false
	if f.users == 0 || len(f.waiting) > 0 {
		t.review(f)
	} else {
		t.refused = append(t.refused, f)
	}
}

func (t *table) retryRefused() {
	for _, f := range t.refused {
		t.review(f)
	}
	t.refused = nil
}

func (t *table) unsubscribed(r *request, now time.Time) {
	for _, f := range r.filters {
		f.asked, f.held, f.doubtful, f.lapsed = false, false, false, false
		if f.granted > 0 {
			if f.left.IsZero() {
				t.leaving = append(t.leaving, f)
			}
			f.left = now
		}
		t.review(f)
	}
}

// interrupted takes back a request that will get no answer.
func (t *table) interrupted(r *request) {
	for i, f := range r.filters {
		if r.subscribe {
			f.strikes++
		}
		if f.strikes >= maxStrikes {
			t.log.Warn("the broker hangs up or falls silent on a subscription", "filter", f.name)
			f.doubtful = false
			t.refuse(f, r.joiners[i])
			continue
		}
		f.asked, f.doubtful, f.waiting = false, true, append(r.joiners[i], f.waiting...)
		t.review(f)
	}
}

// sessionLost notes that the broker has no filter of ours.
func (t *table) sessionLost() {
	for _, f := range t.byName {
		f.lapsed = f.users > 0 && (f.lapsed || f.held)
		f.held, f.doubtful = false, false
	}
	t.reviewAll()
}

// roundTrip closes what a ping sent at the given time shows to be over. It was
// quiet if no event that the broker might have queued came before its answer.
func (t *table) roundTrip(sent time.Time, quiet bool) {
	t.replays.close(sent, quiet)
	t.leaving = slices.DeleteFunc(t.leaving, func(f *filter) bool {
		if age := sent.Sub(f.left); age < 0 || !quiet && age < leavingTime {
			return false
		}
		f.left = time.Time{}
		t.review(f)
		return true
	})
}

// sending counts the matches for which a broker that sends copies has sent e.
// An UNSUBACK can overtake the QoS 1 and 2 events that wait for acknowledgements.
func sending(matches []*filter, e Event) (n int) {
	for _, f := range matches {
		if f.held || e.QoS > 0 && !f.left.IsZero() {
			n++
		}
	}
	return n
}
