package client

import (
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
)

// overlapGrace is how long a flow's queue gets to drain before its copies are
// dropped. A change may then repeat an event, which is better than losing one.
const overlapGrace = 2 * time.Second

// overlap finds the events that a flow gets through a wildcard although a
// narrower subscription brings them on another flow. The gateway sends an
// event once to each connection, and the application is to see it once in all.
type overlap struct {
	mu sync.Mutex
	// own are the flow's filters. narrower holds those of other flows that a
	// wildcard of this one covers, with the time from which each is relied on.
	own       []string
	narrower  map[string]time.Time
	wildcards []string
}

func strictlyCovers(wide, narrow string) bool {
	return topic.Covers(wide, narrow) && !topic.Covers(narrow, wide)
}

// set takes the filters of all flows, and the index of this one. Filters that
// are new count from since, or not at all if that is zero.
func (o *overlap) set(flows []map[string]Subscription, index int, since time.Time) {
	var own, wide, wildcards []string
	for filter := range flows[index] {
		if own = append(own, filter); topic.HasWildcard(filter) {
			wide = append(wide, filter)
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	narrower := map[string]time.Time{}
	for _, other := range slices.Concat(flows[:index], flows[index+1:]) {
		for filter := range other {
			from, known := o.narrower[filter]
			if !known {
				from = since
			}
			if !from.IsZero() && slices.ContainsFunc(wide, func(w string) bool { return strictlyCovers(w, filter) }) {
				if narrower[filter] = from; topic.HasWildcard(filter) {
					wildcards = append(wildcards, filter)
				}
			}
		}
	}
	o.own, o.narrower, o.wildcards = own, narrower, wildcards
}

// isCopy reports whether another flow is responsible for an event.
func (o *overlap) isCopy(name string, received time.Time) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	yields := func(filter string) bool {
		from, ok := o.narrower[filter]
		return ok && !received.Before(from) && topic.Covers(filter, name) && !slices.ContainsFunc(o.own, func(own string) bool {
			return topic.Covers(own, name) && !strictlyCovers(own, filter)
		})
	}
	return yields(name) || slices.ContainsFunc(o.wildcards, yields)
}
