package coordinator

import (
	"slices"

	"github.com/priodex/priodex/plan"
)

// maxChanges bounds the subscriptions that one Change lists.
const maxChanges = 1000

// Change is how a plan differs from an earlier one.
type Change struct {
	Version    uint64          `json:"version"`
	Utility    float64         `json:"utility"`
	MaxUtility float64         `json:"max_utility"`
	Links      []plan.LinkPlan `json:"links"`
	// Subscriptions holds all the subscriptions of each subscriber whose treatment changed.
	Subscriptions []plan.Outcome `json:"subscriptions"`
	// Gone lists the subscribers that have left.
	Gone []string `json:"gone,omitempty"`
	// Truncated says that more changed than is listed, so the whole plan must be fetched.
	Truncated bool `json:"truncated,omitempty"`
}

// Since compares the view with an earlier one, or with nothing if that is nil.
func (v *View) Since(earlier *View) Change {
	if earlier == nil {
		earlier = new(View)
	}
	change := Change{
		Version: v.Version, Utility: v.Plan.Utility, MaxUtility: v.Plan.MaxUtility, Links: v.Plan.Links, Subscriptions: []plan.Outcome{},
	}
	fits := func(more int) bool {
		change.Truncated = change.Truncated || len(change.Subscriptions)+len(change.Gone)+more > maxChanges
		return !change.Truncated
	}
	for at, s := range v.state.Subscribers {
		was, known := earlier.byID[s.ID]
		if (!known || !SameTreatment(earlier.outcomes[was], v.outcomes[at])) && fits(len(v.outcomes[at])) {
			change.Subscriptions = append(change.Subscriptions, v.outcomes[at]...)
		}
	}
	for _, s := range earlier.state.Subscribers {
		if _, stays := v.byID[s.ID]; !stays && fits(1) {
			change.Gone = append(change.Gone, s.ID)
		}
	}
	return change
}

// SameTreatment reports whether two lists of outcomes are enforced alike. It
// ignores predictions, which move a little with every plan.
func SameTreatment(a, b []plan.Outcome) bool {
	return slices.EqualFunc(a, b, func(a, b plan.Outcome) bool {
		return a.Topic == b.Topic && a.Link == b.Link && a.Flow == b.Flow && a.Priority == b.Priority && a.DropRate == b.DropRate && a.QoS == b.QoS
	})
}
