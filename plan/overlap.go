package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/base/topic"
)

// A term adds a filter's topics to a subscription's traffic, or takes them away.
type term struct {
	filter filterID
	sign   float64
}

// maxOverlaps bounds the wildcards of one subscriber, and their intersections,
// that are compared. Beyond it an event may count twice, which errs on the safe side.
const maxOverlaps = 128

// separate makes each event count for one subscription of a connection, which
// receives it once: the narrowest that matches, and else the most valuable.
// It works on the filters alone, by inclusion and exclusion, and lists no topics.
func (c *catalog) separate(demands []demand) {
	var wildcards []*demand
	for i := range demands {
		if c.isWildcard(demands[i].filter) && len(wildcards) < maxOverlaps {
			wildcards = append(wildcards, &demands[i])
		}
	}
	if len(wildcards) == 0 || len(demands) == 1 {
		return
	}
	wildcards = narrowestFirst(wildcards)

	type part struct {
		filter string
		sign   float64
	}
	taken := make([]part, 0, 16) // adds up to the union of the wildcards so far
	for _, d := range wildcards {
		if len(taken) > maxOverlaps {
			break
		}
		for _, earlier := range taken {
			if both, ok := topic.Intersect(d.Topic, earlier.filter); ok {
				taken = append(taken, part{both, -earlier.sign})
				if id := c.intern(both); c.mayHaveTraffic(id) {
					d.correct(term{id, -earlier.sign})
				}
			}
		}
		taken = append(taken, part{d.Topic, 1})
	}
	for i := range demands {
		if named := &demands[i]; c.isActive(named.filter) {
			if owner := slices.IndexFunc(wildcards, func(d *demand) bool { return topic.Covers(d.Topic, named.Topic) }); owner >= 0 {
				wildcards[owner].correct(term{named.filter, -1})
			}
		}
	}
}

// narrowestFirst orders wildcards by falling worth, but each before any that covers it.
func narrowestFirst(wildcards []*demand) []*demand {
	slices.SortFunc(wildcards, func(a, b *demand) int {
		return cmp.Or(cmp.Compare(b.worth, a.worth), strings.Compare(a.Topic, b.Topic))
	})
	ordered := make([]*demand, 0, len(wildcards))
	var place func(i int)
	place = func(i int) {
		wide := wildcards[i]
		wildcards[i] = nil
		for j := range wildcards {
			if wildcards[j] != nil && topic.Covers(wide.Topic, wildcards[j].Topic) {
				place(j)
			}
		}
		ordered = append(ordered, wide)
	}
	for i := range wildcards {
		if wildcards[i] != nil {
			place(i)
		}
	}
	return ordered
}
