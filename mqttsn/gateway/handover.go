package gateway

import (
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
		if found := other.subscription(sub.Filter); found != nil && other != s && other.identity == s.identity {
			return found
		}
	}
	return nil
}

// handOver ends a subscription in favour of its heir, which the caller installs
// before the next event. What has not left yet moves too, so the client may
// close the old flow as soon as it has the SUBACK.
func (c *core) handOver(donor, heir *subscription) {
	from, to := donor.session.client, heir.session.client
	c.unsubscribe(donor)
	for old := range from.Streams {
		// With overlapping filters, a flow keeps the topics that it still wants, and gets none twice.
		name := old.Topic.Name
		if !topic.Covers(donor.Filter, name) || from.Wants(name) || to.Wants(name) {
			continue
		}
		if next := to.Stream(name); next != nil {
			old.MoveTo(next, heir.QoS)
		}
	}
	donor.session.checkWaking()
}
