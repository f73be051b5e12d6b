package mqtt

import (
	"cmp"
	"errors"
	"strings"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
)

// request is a SUBSCRIBE on its way through the disk and the broker.
type request struct {
	*conn
	suback packet.Suback
	// waiting counts the filters that an outside broker has not answered.
	waiting int
}

// wish is one filter of a request that has passed its checks.
type wish struct {
	*route.Subscription
	index    int
	retained bool
}

func (c *conn) subscribe(p *packet.Subscribe) error {
	s := c.session
	r := &request{conn: c, suback: packet.Suback{ID: p.ID, Reasons: make([]packet.Reason, len(p.Subscriptions))}}
	worth, badWorth := statedWorth(p.Properties.User)
	var wishes []wish
	var rise float64
	for i, asked := range p.Subscriptions {
		sub := &route.Subscription{
			QoS: asked.QoS, ID: p.Properties.SubscriptionID, Worth: worth,
			NoLocal: asked.NoLocal || c.bridge, RetainAsPublished: asked.RetainAsPublished || c.bridge,
		}
		err := parseFilter(asked.Filter, sub)
		if err == nil && sub.Group != "" && asked.NoLocal {
			return packet.Errorf(packet.ProtocolError, "a shared subscription cannot be No Local")
		}
		old := s.client.Subscriptions()[asked.Filter]
		switch {
		case err != nil:
			c.table.Discard(route.InvalidTopic)
			err = packet.Errorf(packet.TopicFilterInvalid, "%v", err)
		case badWorth != nil:
			err = packet.Errorf(packet.ImplementationError, "%v", badWorth)
		case !c.access.Users[s.user].Read.Meets(sub.Filter):
			c.table.Discard(route.NotAuthorized)
			err = packet.Errorf(packet.NotAuthorized, "the user may read nothing under this filter")
		default:
			err = s.checkBudget(rise + claimOf(sub) - claimOf(old))
		}
		if err != nil {
			r.refuse(i, asked.Filter, err)
			continue
		}
		if rise += claimOf(sub) - claimOf(old); sub.QoS > 0 && (old == nil || old.QoS == 0) && !s.client.Reserve(sub.Filter) {
			sub.QoS = 0
		}
		retained := asked.RetainHandling == packet.SendRetained || asked.RetainHandling == packet.SendRetainedIfNew && old == nil
		wishes = append(wishes, wish{sub, i, retained && sub.Group == ""})
	}
	c.busy = true
	if c.embedded != nil {
		r.grantEmbedded(wishes)
	} else {
		r.askBroker(wishes)
	}
	return nil
}

// parseFilter reads a filter as a client writes it.
func parseFilter(text string, into *route.Subscription) error {
	into.Filter = text
	if shared, ok := strings.CutPrefix(text, "$share/"); ok {
		if into.Group, into.Filter, _ = strings.Cut(shared, "/"); into.Group == "" || topic.HasWildcard(into.Group) {
			return errors.New("a shared subscription is $share/GROUP/FILTER, with no wildcard in the group")
		}
	}
	return cmp.Or(topic.CheckFilter(text), topic.CheckFilter(into.Filter))
}

func (r *request) refuse(index int, filter string, err error) {
	refusal := refusalOf(err)
	switch r.suback.Reasons[index] = refusal.Reason; refusal.Reason {
	case packet.NotAuthorized, packet.TopicFilterInvalid, packet.QuotaExceeded, packet.WildcardsNotSupported, packet.UnspecifiedError:
	default: // a SUBACK cannot have every reason that an outside broker may give
		r.suback.Reasons[index] = packet.ImplementationError
	}
	if r.packetMaximum > 2*(len(refusal.Text)+len(r.suback.Reasons)) {
		r.suback.Properties.ReasonString = r.explain(refusal.Text)
	}
	r.warn("refused an MQTT subscription: "+refusal.Reason.String(), r.who("filter", filter[:min(len(filter), 200)], "cause", refusal.Text)...)
}

// grant puts a wish in force, if there is room. No event leaves from then until the SUBACK has.
func (r *request) grant(w wish) bool {
	s := r.session
	if s.client.Subscriptions()[w.Key()] == nil && (!r.table.HasRoom() || s.kept != nil && r.store.Err() != nil) {
		r.refuse(w.index, w.Filter, errNotKept)
		return false
	}
	r.held = true
	s.client.SetBlocked(true)
	s.subscribe(w.Subscription)
	s.kept.Subscribe(w.Key(), keptForm(w.Subscription))
	r.suback.Reasons[w.index] = packet.Reason(w.QoS)
	return true
}

// acknowledge sends the SUBACK once the subscriptions are on disk, and then calls next.
func (r *request) acknowledge(next func()) {
	r.onceKept(func() {
		r.reply(&r.suback)
		r.held = false
		r.unblock()
		next()
	})
}

// onceKept calls next when the session's changes are on disk. If that fails they stay in force, and are tried again.
func (c *conn) onceKept(next func()) {
	if c.session == nil || c.session.kept == nil {
		next()
	} else {
		c.store.After(func(error) { next() })
	}
}

func (c *conn) done() {
	c.busy = false
	c.resume()
}

func (r *request) grantEmbedded(wishes []wish) {
	var owed []owedRetained
	for _, w := range wishes {
		if r.grant(w) && w.retained {
			owed = append(owed, owedRetained{w.Subscription, nil})
		}
	}
	// The first of them are queued before any live event can be.
	owed = r.queueRetained(owed)
	r.acknowledge(func() { r.queueRest(owed) })
}

func (r *request) askBroker(wishes []wish) {
	r.waiting = len(wishes) + 1
	for _, w := range wishes {
		var retained func(message.Message)
		if w.retained {
			retained = func(m message.Message) { r.hub.Do(func() { r.table.PublishRetained(w.Subscription, &m) }) }
		}
		w.State = r.hub.Broker.Subscribe(w.Filter, w.QoS, func(granted byte, err error) {
			r.hub.Do(func() { r.brokerAnswered(w, granted, err) })
		}, retained)
	}
	r.oneLess()
}

func (r *request) brokerAnswered(w wish, granted byte, err error) {
	if w.QoS = min(w.QoS, granted); err != nil {
		r.refuse(w.index, w.Filter, err)
	}
	if err != nil || r.session == nil || !r.grant(w) {
		w.State.(hub.Share).Cancel()
	} else {
		r.session.watch(w.Subscription)
	}
	r.oneLess()
}

func (r *request) oneLess() {
	if r.waiting--; r.waiting == 0 {
		r.acknowledge(r.done)
	}
}
