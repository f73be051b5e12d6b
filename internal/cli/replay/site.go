package replay

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// maxBandwidths bounds the runs, which are all in memory at once.
const maxBandwidths = 16

var clientAddress = netip.MustParseAddrPort("192.0.2.1:1883")

// site is a state cut down to one subscriber and the links that it is behind.
type site struct {
	// state.Links leads from the subscriber's link outwards.
	state      plan.State
	session    policy.Session
	bandwidths []plan.Bandwidth
	// worths are the rules, with a last one for any other topic, or else the subscriber's subscriptions.
	worths  []plan.Subscription
	byRules bool
	// declared is set if the file has the link.
	declared bool
}

func newSite(state plan.State, options Options) (*site, error) {
	s := &site{
		state: plan.State{Policy: state.Policy, Rules: state.Rules}, bandwidths: options.Bandwidths, declared: len(state.Links) > 0,
		session: policy.Session{Client: clientAddress, Transport: options.transport()},
	}
	if options.Subscriber == "" && len(state.Rules) == 0 && len(state.Subscribers) > 0 {
		options.Subscriber = state.Subscribers[0].ID
	}
	if s.byRules = options.Subscriber == ""; s.byRules {
		s.session.Subscriptions = []policy.Subscription{{Filter: "#"}}
		for _, rule := range state.Rules {
			s.worths = append(s.worths, plan.State{Rules: []plan.Rule{rule}}.RuleFor(rule.Topic))
		}
		s.worths = append(s.worths, plan.Subscription{Topic: "#"})
	} else {
		i := slices.IndexFunc(state.Subscribers, func(s plan.Subscriber) bool { return s.ID == options.Subscriber })
		if i < 0 {
			return nil, fmt.Errorf("--subscriber: the file has no subscriber %q", options.Subscriber)
		}
		if link, ok := state.LinkOf(state.Subscribers[i]); ok {
			options.Link = cmp.Or(options.Link, state.Links[link].Name)
		}
		s.session.ClientID, s.worths = options.Subscriber, state.Subscribers[i].Subscriptions
		s.state.Subscribers = []plan.Subscriber{{ID: options.Subscriber, Address: clientAddress.Addr(), Subscriptions: s.worths}}
		for _, asked := range s.worths {
			s.session.Subscriptions = append(s.session.Subscriptions, policy.Subscription{Filter: asked.Topic, QoS: asked.QoS})
		}
	}
	return s, s.choosePath(state.Links, options.Link)
}

func (s *site) choosePath(links []plan.Link, name string) error {
	switch {
	case len(s.bandwidths) > maxBandwidths:
		return fmt.Errorf("--bandwidth: at most %d can be compared, not %d", maxBandwidths, len(s.bandwidths))
	case len(links) == 0 && len(s.bandwidths) == 0:
		return errors.New("the file has no link: add one, or give --bandwidth, such as 128kbit")
	case len(links) == 0:
		links = []plan.Link{{Name: "default"}}
	}
	for _, l := range links {
		if name == "" && !slices.ContainsFunc(links, func(other plan.Link) bool { return other.Parent == l.Name }) {
			name = l.Name
		}
	}
	for name != "" {
		i := slices.IndexFunc(links, func(l plan.Link) bool { return l.Name == name })
		if i < 0 {
			return fmt.Errorf("--link: the file has no link %q", name)
		}
		l := links[i]
		l.Subnets, l.Switch, l.Broker = nil, nil, ""
		s.state.Links, name = append(s.state.Links, l), l.Parent
	}
	if len(s.bandwidths) == 0 {
		s.bandwidths = []plan.Bandwidth{s.state.Links[0].Bandwidth}
	}
	return nil
}

// needsRates reports whether enforcement rests on the topics' rates, as tickets and the admission of floors do.
func (s *site) needsRates() bool {
	p := s.state.Policy
	return p.Drop != plan.DropAdaptive && (p.Drop != "" || p.Priority != "") ||
		slices.ContainsFunc(s.worths, func(w plan.Subscription) bool { return w.MinSuccess > 0 })
}

// declare plans from the trace's mean rates, as if the service had measured them beforehand.
func (s *site) declare(seen *topics) {
	for _, t := range seen.list {
		s.state.Topics = append(s.state.Topics, plan.Topic{Name: t.name, Rate: float64(t.events) / seen.seconds(), Size: float64(t.bytes) / float64(t.events)})
	}
}

// worthOf returns a topic's first rule, or its narrowest subscription.
func (s *site) worthOf(name string) (found *plan.Subscription) {
	for i := range s.worths {
		switch w := &s.worths[i]; {
		case !topic.Covers(w.Topic, name) || s.byRules && !topic.Covers("#", name):
		case s.byRules:
			return w
		case found == nil || topic.Covers(found.Topic, w.Topic),
			!topic.Covers(w.Topic, found.Topic) && weightOf(w) > weightOf(found):
			found = w
		}
	}
	return found
}

func weightOf(s *plan.Subscription) float64 { return cmp.Or(s.Utility.Weight, 1) }

func (s *site) newPair(bandwidth plan.Bandwidth) (pair, error) {
	state := s.state
	state.Links = slices.Clone(state.Links)
	state.Links[0].Bandwidth = bandwidth
	enforced, err := coordinator.PolicyFor(state, s.session)
	if err != nil {
		return pair{}, err
	}
	f := newFraming(s.session.Transport, state.Links[0])
	run, err := newScheduled(enforced, s.session, newWire(state.Links, f), s.declared)
	return pair{bandwidth, run, &firstCome{wire: newWire(state.Links, f)}}, err
}
