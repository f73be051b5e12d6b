package broker

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
)

// maxCallbacks bounds the publishes whose senders are yet to be told.
const maxCallbacks = 1 << 16

var errTopicLimit = errors.New("too many topics are in use")

// Embedded is the broker in this process. It hands events straight to the hub's
// table, and so has only the retained messages to look after. It is a
// [hub.Broker] and an [mqtt.Embedded], and its methods need the hub's lock.
type Embedded struct {
	hub      *hub.Hub
	store    *kept.Store
	retained retainedMessages
	// Answers to subscriptions have a queue of their own, since a large retained set takes a while.
	published, subscribed callbacks
	// unkept holds the publishes that wait for the disk, or for their turn behind one that does.
	unkept  ring.Ring[*verdict]
	running sync.WaitGroup
}

// NewEmbedded returns a broker for a hub, with the retained messages of the store, which may be nil.
func NewEmbedded(h *hub.Hub, store *kept.Store) *Embedded {
	b := &Embedded{hub: h, store: store, retained: retainedMessages{store: store}}
	h.Do(func() {
		for _, m := range store.TakeRetained() {
			b.retained.add(&m, h.Table.Now)
		}
	})
	return b
}

// Wait returns when the callbacks that are due have run. It must not have the lock.
func (b *Embedded) Wait() { b.running.Wait() }

// Connected implements [hub.Broker]. It needs no lock.
func (*Embedded) Connected() bool { return true }

// Route implements [mqtt.Embedded].
func (b *Embedded) Route(m *message.Message, from *route.Client) error {
	if err := b.store.Refuses(m); err != nil {
		return fmt.Errorf("the event cannot be kept: %w", err)
	}
	table := b.hub.Table
	if !table.Forward(m, from) {
		return errTopicLimit
	}
	if m.Retained && !b.retained.set(m, table.Now) {
		table.Discard(route.RetainedLimit)
	}
	return nil
}

// RetainedNames implements [mqtt.Embedded].
func (b *Embedded) RetainedNames(filter string) []string { return b.retained.names(filter) }

// Retained implements [mqtt.Embedded].
func (b *Embedded) Retained(name string) (message.Message, bool) {
	m, held := b.retained.get(name, b.hub.Table.Now)
	return m, held != nil
}

// Publish implements [hub.Broker].
func (b *Embedded) Publish(m message.Message, done func(error)) error {
	if err := topic.CheckName(m.Topic); err != nil {
		return packet.Errorf(packet.TopicNameInvalid, "%v", err)
	}
	if topic.IsSystem(m.Topic) {
		return packet.Errorf(packet.NotAuthorized, "clients cannot publish under $SYS")
	}
	if len(b.published.waiting)+b.unkept.Len() >= maxCallbacks || (m.QoS > 0 || m.Retained) && (b.store.Busy() || b.hub.Spool.Busy()) {
		return hub.ErrBusy
	}
	changes, appends := b.store.Changes(), b.hub.Spool.Appends()
	if err := b.Route(&m, nil); err != nil || done == nil {
		return err
	}
	v := &verdict{done: done, awaited: 1}
	b.unkept.Push(v)
	heard := func(err error) { b.hear(v, err) }
	if m.QoS > 0 && b.store.Changes() != changes {
		v.awaited++
		b.store.After(heard)
	}
	if m.QoS > 0 && b.hub.Spool.Appends() != appends {
		v.awaited++
		b.hub.Spool.After(appends, heard)
	}
	heard(nil)
	return nil
}

// verdict is what a publisher will be told, once no more answers are awaited.
type verdict struct {
	done    func(error)
	err     error
	awaited int
}

func (b *Embedded) hear(v *verdict, err error) {
	v.awaited, v.err = v.awaited-1, cmp.Or(v.err, err)
	for b.unkept.Len() > 0 && (*b.unkept.At(0)).awaited == 0 {
		next := b.unkept.Pop()
		b.call(&b.published, func() { next.done(next.err) })
	}
}

// share is a subscription, of which the embedded broker needs to know only whether its callbacks are still wanted.
type share struct{ cancelled atomic.Bool }

func (s *share) Cancel() { s.cancelled.Store(true) }

// Subscribe implements [hub.Broker].
func (b *Embedded) Subscribe(filter string, qos byte, ready func(byte, error), retained func(message.Message)) hub.Share {
	s, err := new(share), topic.CheckFilter(filter)
	if err == nil && strings.HasPrefix(filter, "$share/") {
		err = errors.New("only MQTT clients can share a subscription")
	}
	if err != nil {
		err = packet.Errorf(packet.TopicFilterInvalid, "%v", err)
	}
	b.call(&b.subscribed, func() {
		if ready != nil && !s.cancelled.Load() {
			ready(qos, err)
		}
		if retained != nil && err == nil {
			b.replay(filter, s, retained)
		}
	})
	return s
}

// replay hands over a filter's retained messages. It runs outside the lock, so one
// may be replaced on its way, and would then arrive last. The new one follows it.
func (b *Embedded) replay(filter string, s *share, retained func(message.Message)) {
	var names []string
	b.hub.Do(func() { names = b.retained.names(filter) })
	for _, name := range names {
		const attempts = 3 // a topic that changes faster will soon have another live event
		var sent *retainedMessage
		for range attempts {
			var m message.Message
			var held *retainedMessage
			b.hub.Do(func() { m, held = b.retained.get(name, b.hub.Table.Now) })
			if held == nil || held == sent || s.cancelled.Load() {
				break
			}
			retained(m)
			sent = held
		}
	}
}

// callbacks run in order, outside the lock, on a goroutine that lasts while there are any.
type callbacks struct {
	waiting []func()
	running bool
}

func (b *Embedded) call(queue *callbacks, callback func()) {
	if queue.waiting = append(queue.waiting, callback); queue.running {
		return
	}
	queue.running = true
	b.running.Go(func() {
		for {
			var batch []func()
			b.hub.Do(func() { batch, queue.waiting, queue.running = queue.waiting, nil, len(queue.waiting) > 0 })
			if len(batch) == 0 {
				return
			}
			for _, callback := range batch {
				callback()
			}
		}
	})
}
