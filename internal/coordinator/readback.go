package coordinator

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// Links returns the declared links, with the defaults that are in force.
func (v *View) Links() []plan.Link {
	links := make([]plan.Link, len(v.Declared.Links))
	for i, link := range v.Declared.Links {
		if link.Headroom == nil && v.adaptive() {
			link.Headroom = &plan.Headroom{Share: v.Plan.Links[i].Headroom}
		}
		links[i] = link.WithDefaults()
	}
	return links
}

// Link returns one of Links.
func (v *View) Link(name string) (plan.Link, error) {
	i, err := findLink(v.Declared.Links, name)
	if err != nil {
		return plan.Link{}, err
	}
	return v.Links()[i], nil
}

// Intents returns the posted intents, as they were accepted.
func (v *View) Intents() (intents []wire.Intent) {
	for _, m := range v.members {
		if m.intent != nil {
			intents = append(intents, m.intent.Intent)
		}
	}
	return intents
}

// Subscription is an outcome with what was asked for, and what is measured.
type Subscription struct {
	plan.Outcome
	Weight     float64       `json:"weight"`
	Deadline   plan.Duration `json:"deadline,omitempty"`
	Delivery   plan.Delivery `json:"delivery"`
	MinSuccess float64       `json:"min_success,omitempty"`
	MaxRate    float64       `json:"max_rate,omitempty"`
	// Measured is nil while no event is offered.
	Measured *Measured `json:"measured"`
}

// Describe returns the subscriptions at some indexes of a view's plan.
func (c *Coordinator) Describe(v *View, indexes []int) []Subscription {
	ends := make([]int, len(v.outcomes))
	for at, total := 0, 0; at < len(ends); at++ {
		total += len(v.outcomes[at])
		ends[at] = total
	}
	r, ruleOf, parts := c.measured.Load().recent(), v.ruleFinder(), map[string]policy.Counts{}
	list := make([]Subscription, len(indexes))
	for i, index := range indexes {
		at := sort.SearchInts(ends, index+1)
		s, m, o := v.state.Subscribers[at], v.members[at], v.Plan.Subscriptions[index]
		asked := s.Subscriptions[index-ends[at]+len(s.Subscriptions)]
		list[i] = Subscription{
			Outcome: o, Weight: cmp.Or(asked.Utility.Weight, 1), Deadline: asked.Deadline,
			Delivery: asked.Delivery.At(o.QoS), MinSuccess: asked.MinSuccess, MaxRate: asked.MaxRate,
		}
		if !m.isPart(s, o.Topic) {
			list[i].Measured = r.measured(r.countsOf(m, s, o.Topic), v.loss(o.Link))
			continue
		}
		if _, known := parts[o.Topic]; !known {
			parts[o.Topic] = r.countsUnder(o.Topic, ruleOf)
		}
		// A wildcard whose topics all have entries of their own has no traffic left.
		if measured := r.measured(parts[o.Topic], v.loss(o.Link)); measured != nil && (o.Rate > 0 || !topic.HasWildcard(o.Topic)) {
			list[i].Measured = &Measured{Rate: measured.Rate, SuccessRate: measured.SuccessRate, AllClients: true}
		}
	}
	return list
}

// Hollow returns the indexes in the plan of plain clients' wildcards whose traffic is all listed topic by topic.
func (v *View) Hollow() map[int]bool {
	hollow, first := map[int]bool{}, 0
	for at, outcomes := range v.outcomes {
		for i := 0; v.members[at].unclaimed != nil && i < len(outcomes); i++ {
			covers := func(o plan.Outcome) bool { return o.Rate > 0 && topic.Covers(outcomes[i].Topic, o.Topic) }
			if outcomes[i].Rate == 0 && topic.HasWildcard(outcomes[i].Topic) && slices.ContainsFunc(outcomes, covers) {
				hollow[first+i] = true
			}
		}
		first += len(outcomes)
	}
	return hollow
}

// isPart reports whether a planned filter stands for only some of the events of a client's own filter.
func (m member) isPart(s plan.Subscriber, filter string) bool {
	own := slices.IndexFunc(m.unclaimed, func(live policy.Subscription) bool { return live.Filter == filter })
	return m.unclaimed != nil && (own < 0 || topic.HasWildcard(filter) && len(s.Subscriptions) > len(m.unclaimed) && m.unclaimed[own].Worth == nil)
}

func (r *recent) countsOf(m member, s plan.Subscriber, filter string) policy.Counts {
	counts := r.subscriptions[subscriptionKey{m.transport, m.plain, filter}]
	for i := 0; i < len(s.Ports) && !m.plain.IsValid(); i++ {
		counts.Add(r.subscriptions[subscriptionKey{m.transport, netip.AddrPortFrom(s.Address, s.Ports[i]), filter}])
	}
	return counts
}

// countsUnder sums the topics that match a filter, and fall to the same rule as it does.
func (r *recent) countsUnder(filter string, ruleOf func(string) int) policy.Counts {
	if !topic.HasWildcard(filter) {
		return countsOfTopic(r.topics[filter])
	}
	var counts policy.Counts
	for name, t := range r.topics {
		if t.Offered > 0 && topic.Covers(filter, name) && ruleOf(name) == ruleOf(filter) {
			counts.Add(countsOfTopic(t))
		}
	}
	return counts
}

// loss is the share of packets that a link and its parents lose.
func (v *View) loss(name string) float64 {
	i, err := findLink(v.state.Links, name)
	if name == "" || err != nil {
		return 0
	}
	return 1 - (1-v.state.Links[i].Loss)*(1-v.loss(v.state.Links[i].Parent))
}

// Client is a connection to a gateway.
type Client struct {
	ClientID string         `json:"client_id"`
	Address  netip.AddrPort `json:"address"`
	// Transport is mqtt, mqttsn or bridge.
	Transport string `json:"transport"`
	Gateway   string `json:"gateway"`
	// Subscriber and Link are its names in the plan, once it has subscribed.
	Subscriber    string                `json:"subscriber,omitempty"`
	Link          string                `json:"link,omitempty"`
	Subscriptions []policy.Subscription `json:"subscriptions"`
	// Measured is nil while no event is offered.
	Measured *Measured `json:"measured"`
}

// Clients lists the connected clients, by gateway and address.
func (c *Coordinator) Clients() (clients []Client) {
	v, measured := c.View(), c.measured.Load()
	members, r := v.connections(), measured.recent()
	for i, sessions := range measured.sessions {
		for _, s := range sessions {
			client := Client{
				ClientID: s.ClientID, Address: s.Client, Transport: cmp.Or(string(s.Transport), "mqttsn"),
				Gateway: measured.gateways[i].Name, Subscriptions: append([]policy.Subscription{}, s.Subscriptions...),
			}
			if at := members[endpoint{s.Transport, s.Client}]; len(at) > 0 && len(v.outcomes[at[0]]) > 0 {
				client.Subscriber, client.Link = v.state.Subscribers[at[0]].ID, v.outcomes[at[0]][0].Link
			}
			var counts policy.Counts
			for _, live := range s.Subscriptions {
				counts.Add(r.subscriptions[subscriptionKey{s.Transport, s.Client, live.Filter}])
			}
			client.Measured = r.measured(counts, v.loss(client.Link))
			clients = append(clients, client)
		}
	}
	return clients
}
