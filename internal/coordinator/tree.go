package coordinator

import (
	"strings"

	"github.com/priodex/priodex/policy"
)

// Branch is a topic, or all the topics whose names start with one path.
type Branch struct {
	// Name is a topic's, or a path that ends in a slash.
	Name string `json:"name"`
	// Inner marks a path. A topic's name may end in a slash too.
	Inner  bool `json:"inner,omitempty"`
	Topics int  `json:"topics"`
	// PlannedRate is the events per second that the plan expects, and Rate those published in the last 5 to 10 seconds.
	PlannedRate float64 `json:"planned_rate"`
	Rate        float64 `json:"rate"`
	// BitRate is what was sent to all clients, with headers. Load is its share of the links that have no parent.
	BitRate float64 `json:"bit_rate"`
	Load    float64 `json:"load"`
	// SuccessRate is the share of the clients' copies that was sent, or nil if there were none.
	SuccessRate *float64 `json:"success_rate"`

	copies policy.Counts
}

// Branches returns what lies one level below a path, which is empty or ends in a slash, in no order.
func (c *Coordinator) Branches(path string) []Branch {
	v, r := c.View(), c.measured.Load().recent()
	type key struct {
		name  string
		inner bool
	}
	var branches []Branch
	places := map[key]int{}
	branchOf := func(name string) *Branch {
		at := key{name: name}
		if end := strings.IndexByte(name[len(path):], '/'); end >= 0 {
			at = key{name[:len(path)+end+1], true}
		}
		if _, known := places[at]; !known {
			places[at], branches = len(branches), append(branches, Branch{Name: at.name, Inner: at.inner})
		}
		return &branches[places[at]]
	}
	for _, t := range v.state.Topics {
		if !strings.HasPrefix(t.Name, path) {
			continue
		}
		b := branchOf(t.Name)
		b.PlannedRate += t.Rate
		if _, measured := r.topics[t.Name]; !measured {
			b.Topics++
		}
	}
	for name, t := range r.topics {
		if strings.HasPrefix(name, path) {
			branchOf(name).add(t, max(r.seconds, sampleEvery.Seconds()))
		}
	}
	var bandwidth float64
	for _, link := range v.Plan.Links {
		if link.Parent == "" {
			bandwidth += link.Bandwidth
		}
	}
	for i := range branches {
		b := &branches[i]
		if b.Load = b.BitRate / max(1, bandwidth); b.copies.Offered > 0 {
			b.SuccessRate = new(sentShare(b.copies))
		}
	}
	return branches
}

func (b *Branch) add(t policy.TopicStats, seconds float64) {
	b.Topics, b.Rate, b.BitRate = b.Topics+1, b.Rate+float64(t.Events)/seconds, b.BitRate+8*float64(t.SentBytes)/seconds
	b.copies.Add(countsOfTopic(t))
}
