package client

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/flow"
	"github.com/priodex/priodex/internal/topic"
)

const (
	waitingEvents = 1024
	// maxLatestTopics bounds the topics whose newest event is remembered.
	maxLatestTopics = 1 << 16
)

// inbox merges the events of all flows for the application.
type inbox struct {
	events chan Event
	done   <-chan struct{}

	// sending is held from the judgement of an event to its delivery, so that two flows cannot swap.
	sending sync.Mutex
	closed  bool

	mu      sync.Mutex
	filters []string
	newest  map[string]position
}

// position orders events: exactly within a run of numbers, and else by the clock.
type position struct {
	epoch  uint32
	number uint64
	sent   time.Time
}

func (p position) before(other position) bool {
	if p.number != 0 && other.number != 0 && p.epoch == other.epoch {
		return p.number < other.number
	}
	return p.sent.Before(other.sent)
}

func newInbox(done <-chan struct{}) *inbox {
	return &inbox{events: make(chan Event, waitingEvents), done: done, newest: map[string]position{}}
}

func (b *inbox) setLatest(subscriptions []Subscription) {
	var filters []string
	for _, subscription := range subscriptions {
		if subscription.LatestOnly {
			filters = append(filters, subscription.Topic)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Equal(filters, b.filters) {
		b.filters = filters
		maps.DeleteFunc(b.newest, func(name string, _ position) bool { return !b.latestOnly(name) })
	}
}

func (b *inbox) latestOnly(name string) bool {
	return slices.ContainsFunc(b.filters, func(filter string) bool { return topic.Covers(filter, name) })
}

// stale reports whether a newer event of a latest-only topic has been delivered.
func (b *inbox) stale(event flow.Event) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	here := position{event.Epoch, event.Number, event.Received.Add(-event.Age)}
	newest, known := b.newest[event.Topic]
	switch {
	case known && here.before(newest):
		return true
	case !known && !b.latestOnly(event.Topic):
		return false
	case !known && len(b.newest) == maxLatestTopics:
		for name := range b.newest {
			delete(b.newest, name)
			break
		}
	}
	b.newest[event.Topic] = here
	return false
}

func (b *inbox) deliver(event flow.Event) {
	b.sending.Lock()
	defer b.sending.Unlock()
	if b.closed || b.stale(event) {
		return
	}
	select {
	case b.events <- Event{Topic: event.Topic, Payload: event.Payload, Received: event.Received,
		Retained: event.Retained, Recovered: event.Recovered}:
	case <-b.done:
	}
}

// close needs done to be closed, which frees any flow that waits on the application.
func (b *inbox) close() {
	b.sending.Lock()
	defer b.sending.Unlock()
	b.closed = true
	close(b.events)
}
