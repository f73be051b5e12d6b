package kept

import (
	"cmp"
	"encoding/json"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// Info is a session apart from its subscriptions and events.
type Info struct {
	Transport policy.Transport `json:"transport,omitempty"`
	ID        string           `json:"id"`
	// User owns the session.
	User string `json:"user,omitempty"`
	// Expiry is how long the session lasts after Left, which is zero while the client is connected.
	Expiry time.Duration `json:"expiry"`
	Left   time.Time     `json:"left,omitzero"`
	// State is whatever else its protocol needs.
	State []byte `json:"state,omitempty"`
}

// Subscription is the stored form of a subscription.
type Subscription struct {
	Filter            string        `json:"filter"`
	Group             string        `json:"group,omitempty"`
	QoS               byte          `json:"qos,omitempty"`
	ID                uint32        `json:"id,omitempty"`
	NoLocal           bool          `json:"no_local,omitempty"`
	RetainAsPublished bool          `json:"retain_as_published,omitempty"`
	Worth             *policy.Worth `json:"worth,omitempty"`
}

// Delivery is one event on its way to one session.
type Delivery struct {
	// Event is nil once the client has received it, and only the release of ID is left.
	Event  *sched.Event
	QoS    byte
	Retain bool
	// ID is the packet id that it was sent with, or 0.
	ID uint16
	// Serial rises in the order of arrival.
	Serial uint64
}

// event is a message that is stored once for all its deliveries.
type event struct {
	serial     uint64
	deliveries int
}

// Session is one client's state on disk.
type Session struct {
	// Info is written by Save.
	Info

	store         *Store
	serial        uint64
	subscriptions map[string]Subscription
	// unsent has several deliveries of a message that also matches shared subscriptions.
	unsent   map[*sched.Event][]*Delivery
	sent     map[uint16]*Delivery
	received map[uint16]bool
	topics   map[uint16]Topic
}

// NewSession starts to keep a session.
func (s *Store) NewSession(info Info) *Session {
	if s == nil {
		return nil
	}
	s.serial++
	k := s.session(s.serial)
	k.Info = info
	k.Save()
	return k
}

func (s *Store) session(serial uint64) *Session {
	return &Session{
		store: s, serial: serial, subscriptions: map[string]Subscription{},
		unsent: map[*sched.Event][]*Delivery{}, sent: map[uint16]*Delivery{}, received: map[uint16]bool{},
	}
}

// Save writes Info.
func (k *Session) Save() { k.store.put(key(kindSession, k.serial), record{value: marshal(k.Info)}) }

func marshal(v any) []byte {
	data, _ := json.Marshal(v) // only a worth that is not finite could fail, and none is valid
	return data
}

// Delete removes the session and all that it holds. It must not be used again.
func (k *Session) Delete() {
	if k == nil {
		return
	}
	for name := range k.subscriptions {
		k.Unsubscribe(name)
	}
	for _, d := range k.Deliveries() {
		k.finish(d)
	}
	for id := range k.topics {
		k.ForgetTopic(id)
	}
	for id := range k.received {
		k.SetReceived(id, false)
	}
	k.store.remove(key(kindSession, k.serial))
}

// Subscribe keeps a subscription under a name, in place of any other.
func (k *Session) Subscribe(name string, sub Subscription) {
	if k != nil {
		k.Unsubscribe(name)
		k.note(name, sub)
		k.store.put(key(kindSubscription, k.serial)+"/"+name, record{value: marshal(sub)})
	}
}

func (k *Session) note(name string, sub Subscription) {
	if k.subscriptions[name] = sub; sub.QoS > 0 {
		*k.store.reliable.At(sub.Filter)++
	}
}

// Unsubscribe removes a subscription, if it is there.
func (k *Session) Unsubscribe(name string) {
	if k == nil {
		return
	}
	sub, found := k.subscriptions[name]
	if !found {
		return
	}
	if sub.QoS > 0 {
		count := k.store.reliable.At(sub.Filter)
		if *count--; *count == 0 {
			k.store.reliable.Delete(sub.Filter)
		}
	}
	delete(k.subscriptions, name)
	k.store.remove(key(kindSubscription, k.serial) + "/" + name)
}

// Subscriptions visits the subscriptions.
func (k *Session) Subscriptions() iter.Seq[Subscription] { return maps.Values(k.subscriptions) }

// SetReceived notes or forgets the packet id of a QoS 2 publish that the client has not released.
func (k *Session) SetReceived(id uint16, received bool) {
	if k == nil || k.received[id] == received {
		return
	}
	if name := key(kindReceived, k.serial, uint64(id)); received {
		k.received[id] = true
		k.store.put(name, record{value: []byte("true"), fresh: true})
	} else {
		delete(k.received, id)
		k.store.remove(name)
	}
}

// Received visits the ids that SetReceived has noted.
func (k *Session) Received() iter.Seq[uint16] { return maps.Keys(k.received) }

// Deliveries returns the events on their way to the session, oldest first.
func (k *Session) Deliveries() []*Delivery {
	all := slices.Collect(maps.Values(k.sent))
	for _, copies := range k.unsent {
		all = append(all, copies...)
	}
	slices.SortFunc(all, func(a, b *Delivery) int { return cmp.Compare(a.Serial, b.Serial) })
	return all
}
