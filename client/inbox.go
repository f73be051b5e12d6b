package client

import (
	"maps"
	"slices"
	"sync"

	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/base/topic"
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
	newest  map[string]flow.Event
}

// older orders events: exactly within a session, and else by the clock. A
// presumed number may come from another make of gateway, so it counts only
// against a recovered event, which proves that it did not.
func older(event, than flow.Event) bool {
	numbered := event.Session == than.Session && event.Number != 0 && than.Number != 0
	if numbered && (event.Recovered || !event.Presumed && !than.Presumed) {
		return event.Number < than.Number
	}
	return event.Received.Add(-event.Age).Before(than.Received.Add(-than.Age))
}

func newInbox(done <-chan struct{}) *inbox {
	return &inbox{events: make(chan Event, waitingEvents), done: done, newest: map[string]flow.Event{}}
}

func (b *inbox) setLatest(subscriptions []Subscription) {
	var filters []string
	for _, subscription := range subscriptions {
		if subscription.wantsLatest() {
			filters = append(filters, subscription.Topic)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Equal(filters, b.filters) {
		b.filters = filters
		maps.DeleteFunc(b.newest, func(name string, _ flow.Event) bool { return !b.latestOnly(name) })
	}
}

func (b *inbox) latestOnly(name string) bool {
	return slices.ContainsFunc(b.filters, func(filter string) bool { return topic.Covers(filter, name) })
}

// stale reports whether a newer event of a latest-only topic has been delivered.
func (b *inbox) stale(event flow.Event) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	newest, known := b.newest[event.Topic]
	switch {
	case known && older(event, newest):
		return true
	case !known && !b.latestOnly(event.Topic):
		return false
	case !known && len(b.newest) == maxLatestTopics:
		for name := range b.newest {
			delete(b.newest, name)
			break
		}
	}
	event.Payload = nil
	b.newest[event.Topic] = event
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
