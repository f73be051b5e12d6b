package plan

import (
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
)

// LinkOf returns the index of the link that a subscriber is behind: the one it
// names, else the one with the narrowest subnet that holds its address, else
// the one with no subnets that is nobody's parent. A subscriber with no address
// is behind a lone link.
func (s State) LinkOf(subscriber Subscriber) (index int, ok bool) {
	switch {
	case subscriber.Link != "":
		index = slices.IndexFunc(s.Links, func(l Link) bool { return l.Name == subscriber.Link })
		return max(index, 0), index >= 0
	case !subscriber.Address.IsValid():
		return 0, len(s.Links) == 1
	}
	address := subscriber.Address.Unmap().WithZone("")
	bits := -1
	for i := range s.Links {
		for _, subnet := range s.Links[i].Subnets {
			if subnet.Bits() > bits && subnet.Contains(address) {
				index, bits = i, subnet.Bits()
			}
		}
	}
	if bits < 0 {
		return s.openLink()
	}
	return index, true
}

// openLink returns the link that holds the addresses which no subnet claims.
func (s State) openLink() (index int, ok bool) {
	for i := range s.Links {
		if len(s.Links[i].Subnets) > 0 || s.isParent(i) {
			continue
		}
		if ok {
			return 0, false
		}
		index, ok = i, true
	}
	return index, ok
}

// RuleFor returns what a subscription to filter is worth when it comes with no
// intent: what the first rule that covers it says, or else the default weight.
func (s State) RuleFor(filter string) Subscription {
	for _, rule := range s.Rules {
		if topic.Covers(rule.Topic, filter) {
			return rule.subscription(filter)
		}
	}
	return Subscription{Topic: filter}
}

func (r Rule) subscription(filter string) Subscription {
	return Subscription{Topic: filter, Utility: r.Utility, Deadline: r.Deadline, MinSuccess: r.MinSuccess, Delivery: r.Delivery, MaxRate: r.MaxRate}
}

// brokerOf returns the index of a named broker. No name means the first.
func (s State) brokerOf(name string) int {
	if name == "" {
		return 0
	}
	return slices.IndexFunc(s.Brokers, func(b Broker) bool { return b.Name == name })
}
