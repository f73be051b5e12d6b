package gateway

import (
	"cmp"
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
)

func (c *core) setSubscriber(s *session, subscriber string) {
	if s.subscriber == subscriber {
		return
	}
	if rest := slices.DeleteFunc(c.siblings[s.subscriber], func(other *session) bool { return other == s }); len(rest) > 0 {
		c.siblings[s.subscriber] = rest
	} else {
		delete(c.siblings, s.subscriber)
	}
	if s.subscriber = subscriber; subscriber != "" {
		c.siblings[subscriber] = append(c.siblings[subscriber], s)
	}
}

// donor returns the subscription to the same filter on another flow of the same subscriber, or nil.
func (c *core) donor(sub *subscription) *subscription {
	s := sub.session
	for _, other := range c.siblings[s.subscriber] {
		if found := other.subscriptions[sub.filter]; found != nil && other != s && other.identity == s.identity {
			return found
		}
	}
	return nil
}

// handOver ends a subscription in favour of its heir, which the caller installs
// before the next event. What has not left yet moves too, so the client may
// close the old flow as soon as it has the SUBACK.
func (c *core) handOver(donor, heir *subscription) {
	from, to := donor.session, heir.session
	c.unsubscribe(donor)
	heirs := map[*feed]*feed{}
	for t, f := range from.feeds {
		// With overlapping filters, a flow keeps the topics that it still wants, and gets none twice.
		if !topic.Covers(donor.filter, t.name) || from.wants(t.name) || to.wants(t.name) {
			continue
		}
		if next := c.feedOf(to, t); next != nil {
			heirs[f], next.ticket = next, f.ticket
		}
	}
	moving := func(d *delivery) bool { return heirs[d.feed] != nil }
	moved := append(c.takeQueued(from, func(d *delivery) bool { return d.qos == 0 && moving(d) }), c.takeHeld(from, moving)...)
	if fl := &from.flight; fl.stage != idle && !fl.sent && moving(&fl.delivery) {
		c.takeQueued(from, func(d *delivery) bool { return d.qos > 0 })
		moved, from.flight = append(moved, fl.delivery), flight{}
	}
	slices.SortFunc(moved, func(a, b delivery) int { return cmp.Compare(a.event.serial, b.event.serial) })
	for i := range moved {
		d := &moved[i]
		d.feed.pending--
		d.feed, d.qos = heirs[d.feed], min(d.qos, heir.qos)
		c.accept(d)
	}
	c.pump(from)
}

// wants reports whether any of the session's subscriptions matches a topic.
func (s *session) wants(name string) bool {
	for filter := range s.subscriptions {
		if topic.Covers(filter, name) {
			return true
		}
	}
	return false
}
