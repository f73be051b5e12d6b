package kept

import (
	"slices"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/sched"
)

// Hold keeps a message that has just arrived for the session. Sessions that hold the same event share one copy.
func (k *Session) Hold(m *sched.Event, qos byte, retain bool) {
	if k == nil {
		return
	}
	s := k.store
	e := s.events[m]
	if e == nil {
		s.serial++
		e = &event{serial: s.serial}
		s.events[m] = e
		s.put(key(kindEvent, e.serial), record{value: encodeMessage(&m.Message), fresh: true})
	}
	e.deliveries++
	s.serial++
	d := &Delivery{Event: m, QoS: qos, Retain: retain, Serial: s.serial}
	k.unsent[m] = append(k.unsent[m], d)
	k.save(d, true)
}

// Drop removes a held message that has not been sent.
func (k *Session) Drop(m *sched.Event, qos byte) { k.finish(k.takeUnsent(m, qos)) }

// Sent notes the packet id of a held message. At QoS 2 the packet must wait for [Store.After].
func (k *Session) Sent(m *sched.Event, qos byte, id uint16) {
	if d := k.takeUnsent(m, qos); d != nil {
		d.ID, k.sent[id] = id, d
		k.save(d, false)
	}
}

// Arrived notes a PUBREC. The PUBREL must wait for [Store.After].
func (k *Session) Arrived(id uint16) {
	if k != nil && k.sent[id] != nil {
		k.store.release(k.sent[id])
		k.save(k.sent[id], false)
	}
}

// Done removes a message that was sent.
func (k *Session) Done(id uint16) {
	if k != nil {
		k.finish(k.sent[id])
		delete(k.sent, id)
	}
}

func (k *Session) takeUnsent(m *sched.Event, qos byte) *Delivery {
	if k == nil {
		return nil
	}
	copies := k.unsent[m]
	i := slices.IndexFunc(copies, func(d *Delivery) bool { return d.QoS == qos })
	if i < 0 {
		return nil
	}
	d := copies[i]
	if k.unsent[m] = slices.Delete(copies, i, i+1); len(copies) == 1 {
		delete(k.unsent, m)
	}
	return d
}

func (k *Session) save(d *Delivery, fresh bool) {
	stored := storedDelivery{Session: k.serial, ID: d.ID, QoS: d.QoS, Retain: d.Retain}
	if d.Event != nil {
		stored.Event = k.store.events[d.Event].serial
	}
	k.store.put(key(kindDelivery, d.Serial), record{value: stored.encode(), fresh: fresh})
}

func (k *Session) finish(d *Delivery) {
	if d != nil {
		k.store.release(d)
		k.store.remove(key(kindDelivery, d.Serial))
	}
}

// release takes a delivery's message away, and deletes it after its last delivery.
func (s *Store) release(d *Delivery) {
	if e := s.events[d.Event]; e != nil {
		if e.deliveries--; e.deliveries == 0 {
			delete(s.events, d.Event)
			s.remove(key(kindEvent, e.serial))
		}
	}
	d.Event = nil
}

// Retain keeps a topic's retained message, which has just arrived. An empty payload removes it.
func (s *Store) Retain(m *message.Message) {
	switch name := prefix + kindRetained + "/" + m.Topic; {
	case s == nil:
	case len(m.Payload) == 0:
		s.remove(name)
	default:
		s.put(name, record{value: encodeMessage(m)})
	}
}
