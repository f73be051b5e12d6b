package coordinator

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// SubscriptionCounts says what a gateway has done with one subscription's events since it began.
type SubscriptionCounts struct {
	// Subscriber is the name in the plan, or empty while the plan has yet to see the client.
	Subscriber string         `json:"subscriber"`
	Topic      string         `json:"topic"`
	Gateway    string         `json:"gateway"`
	Client     netip.AddrPort `json:"client"`
	policy.Counts
}

// Counts lists the subscriptions that have been offered an event, by subscriber and topic.
func (c *Coordinator) Counts() []SubscriptionCounts {
	v, measured := c.View(), c.measured.Load()
	members := v.connections()
	list := []SubscriptionCounts{}
	for i, counts := range measured.counts {
		for _, s := range counts {
			entry := SubscriptionCounts{Topic: s.Filter, Gateway: measured.gateways[i].Name, Client: s.Client, Counts: s.Counts}
			// A connection may carry an intent, and after it a plain client with the rest.
			for _, at := range members[endpoint{s.Transport, s.Client}] {
				entry.Subscriber = v.state.Subscribers[at].ID
				if slices.ContainsFunc(v.outcomes[at], func(o plan.Outcome) bool { return o.Topic == s.Filter }) {
					break
				}
			}
			list = append(list, entry)
		}
	}
	slices.SortFunc(list, func(a, b SubscriptionCounts) int {
		return cmp.Or(cmp.Compare(a.Subscriber, b.Subscriber), cmp.Compare(a.Topic, b.Topic), a.Client.Compare(b.Client))
	})
	return list
}

// connections finds the members that each connection carries.
func (v *View) connections() map[endpoint][]int {
	members := map[endpoint][]int{}
	for at, m := range v.members {
		if s := v.state.Subscribers[at]; m.plain.IsValid() {
			members[endpoint{m.transport, m.plain}] = append(members[endpoint{m.transport, m.plain}], at)
		} else {
			for _, port := range s.Ports {
				members[endpoint{m.transport, netip.AddrPortFrom(s.Address, port)}] = []int{at}
			}
		}
	}
	return members
}
