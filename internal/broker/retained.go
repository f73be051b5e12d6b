package broker

import (
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

const (
	maxRetained      = 100_000
	maxRetainedBytes = 256 << 20
	// maxRetainedLevels bounds the tree, which deep names would otherwise make far larger than their text.
	maxRetainedLevels = 1_000_000
	sweepEvery        = 10 * time.Second
	// sortedUpTo is how many retained messages are sent in the order of their names. Sorting more would hold the hub up.
	sortedUpTo = 4096
)

// retainedMessages holds each topic's retained message, in memory and in the store. Times are the hub's.
type retainedMessages struct {
	store        *kept.Store
	byName       topic.Trie[*retainedMessage]
	count, bytes int
	nextSweep    time.Duration
}

type retainedMessage struct {
	message.Message
	arrived time.Duration
}

func sizeOf(m *message.Message) int {
	return len(m.Topic) + len(m.Payload) + packet.PropertiesSize(m.Properties)
}

// set replaces a topic's message, or removes it if the payload is empty. With false there was
// no room, and the topic is left with none, since the old one is no longer its latest.
func (r *retainedMessages) set(m *message.Message, now time.Duration) bool {
	old, _ := r.byName.Get(m.Topic)
	if len(m.Payload) > 0 && !r.fits(m, old) && now >= r.nextSweep {
		r.nextSweep = now + sweepEvery
		for _, name := range r.names("#") {
			r.get(name, now)
		}
		old, _ = r.byName.Get(m.Topic)
	}
	if len(m.Payload) == 0 || !r.fits(m, old) {
		r.remove(old)
		return len(m.Payload) == 0
	}
	r.add(m, now)
	r.store.Retain(m)
	return true
}

func (r *retainedMessages) fits(m *message.Message, old *retainedMessage) bool {
	if old != nil {
		return r.bytes-sizeOf(&old.Message)+sizeOf(m) <= maxRetainedBytes
	}
	return r.count < maxRetained && r.byName.Nodes() < maxRetainedLevels && r.bytes+sizeOf(m) <= maxRetainedBytes
}

func (r *retainedMessages) add(m *message.Message, now time.Duration) {
	slot := r.byName.At(m.Topic)
	if *slot != nil {
		r.count, r.bytes = r.count-1, r.bytes-sizeOf(&(*slot).Message)
	}
	*slot, r.count, r.bytes = &retainedMessage{*m, now}, r.count+1, r.bytes+sizeOf(m)
}

func (r *retainedMessages) remove(old *retainedMessage) {
	if old != nil {
		r.byName.Delete(old.Topic)
		r.count, r.bytes = r.count-1, r.bytes-sizeOf(&old.Message)
		r.store.Retain(&message.Message{Topic: old.Topic})
	}
}

// get returns a topic's message with the time that it has left. One that has expired is removed.
func (r *retainedMessages) get(name string, now time.Duration) (m message.Message, held *retainedMessage) {
	if held, _ = r.byName.Get(name); held == nil {
		return m, nil
	}
	if m = held.Message; m.Properties != nil && m.Properties.Expiry != nil {
		left := int64(*m.Properties.Expiry) - int64((now-held.arrived)/time.Second)
		if left <= 0 {
			r.remove(held)
			return message.Message{}, nil
		}
		m.Properties = new(*m.Properties)
		m.Properties.Expiry = new(uint32(left))
	}
	return m, held
}

func (r *retainedMessages) names(filter string) (names []string) {
	r.byName.Overlap(filter, func(m *retainedMessage) { names = append(names, m.Topic) })
	if len(names) <= sortedUpTo {
		slices.Sort(names)
	}
	return names
}
