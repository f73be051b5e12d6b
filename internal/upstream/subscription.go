package upstream

import (
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/priodex/priodex/internal/base/topic"
)

// Subscription is one client's share of a broker subscription.
type Subscription struct {
	feed      *feed
	name      string
	qos       byte
	ready     func(granted byte, err error)
	retained  func(Event)
	cancelled atomic.Bool
	filter    *filter // nil unless it counts among the filter's users; the feed's goroutine owns it
}

// Subscribe adds a user to a filter. It calls ready once, when the filter is in
// force or with an error that wraps ErrRefused, and waits for a broker that is
// away. It then calls retained once for each retained message that the filter
// matches. Either may be nil.
func (b *Broker) Subscribe(filter string, qos byte, ready func(granted byte, err error), retained func(Event)) *Subscription {
	s := &Subscription{feed: b.feed, name: filter, qos: min(qos, 2), ready: ready, retained: retained}
	b.feed.post(s)
	return s
}

// Cancel gives the share up. A callback that is just starting may still run.
func (s *Subscription) Cancel() {
	if !s.cancelled.Swap(true) {
		s.feed.post(s)
	}
}

func (s *Subscription) answer(granted byte, err error) {
	if s.ready != nil && !s.cancelled.Load() {
		s.ready(min(granted, s.qos), err)
	}
	s.ready = nil // the subscription may long outlive its callbacks
	if err != nil {
		s.Cancel()
	}
}

func checkFilter(name string) error {
	err := topic.CheckFilter(name)
	if err == nil {
		err = checkDepth(name)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if strings.HasPrefix(name, "$share/") || strings.HasPrefix(name, "$queue/") {
		return fmt.Errorf("%w: a shared subscription would take events from the gateway's other clients", ErrRefused)
	}
	return nil
}
