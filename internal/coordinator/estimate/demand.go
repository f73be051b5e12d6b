package estimate

import (
	"cmp"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/plan"
)

// stream is the events that match one filter, and the use that the plan makes of them.
type stream struct {
	filter string
	uses   map[*linkLoad]use
	// rate is the planned events per second.
	rate float64
	// events is the running count as of the time counted.
	events  float64
	counted time.Time
}

// use sums up one filter's subscriptions on one link.
type use struct {
	// copies is how many times an event crosses the link, after shedding.
	copies float64
	// weight is the highest that a subscriber gives.
	weight float64
}

// eventsAt carries the count forward from the last sample at the planned rate.
func (s *stream) eventsAt(now time.Time) float64 {
	return s.events + s.rate*min(now.Sub(s.counted), handover).Seconds()
}

func (t *traffic) streamsOf(name string) []*stream {
	var streams []*stream
	if s := t.streams[name]; s != nil {
		streams = append(streams, s)
	}
	for _, s := range t.wildcards {
		if topic.Covers(s.filter, name) {
			streams = append(streams, s)
		}
	}
	return streams
}

// planned works out how much each topic weighs on each link.
func (t *traffic) planned(state plan.State, p *plan.Plan) {
	before := t.loads
	t.loads = make(map[string]*linkLoad, len(p.Links))
	for i, link := range p.Links {
		t.loads[link.Name] = before[link.Name].replanned(link, *state.Links[i].WithDefaults().Overhead)
	}
	for _, s := range t.streams {
		clear(s.uses)
	}
	outcomes := p.Subscriptions
	for _, subscriber := range state.Subscribers {
		for i, subscription := range subscriber.Subscriptions {
			outcome := &outcomes[i]
			load := t.loads[outcome.Link]
			if load == nil { // it is behind no link
				continue
			}
			s := t.stream(outcome.Topic)
			u := s.uses[load]
			u.copies += 1 - outcome.DropRate
			u.weight = max(u.weight, cmp.Or(subscription.Utility.Weight, 1))
			s.uses[load], s.rate = u, outcome.Rate
		}
		outcomes = outcomes[len(subscriber.Subscriptions):]
	}
	unused := func(s *stream) bool { return len(s.uses) == 0 }
	t.wildcards = slices.DeleteFunc(t.wildcards, unused)
	for filter, s := range t.streams {
		if unused(s) {
			delete(t.streams, filter)
		}
	}
	for _, m := range t.meters {
		m.streams = slices.DeleteFunc(m.streams, unused)
		for _, s := range m.streams {
			for load, u := range s.uses {
				load.carry(m, u)
			}
		}
	}
}

// stream finds or makes the stream of a filter. A filter is matched against
// the topics once, however many plans it is part of.
func (t *traffic) stream(filter string) *stream {
	s := t.streams[filter]
	if s != nil {
		return s
	}
	s = &stream{filter: filter, uses: map[*linkLoad]use{}}
	t.streams[filter] = s
	if !topic.HasWildcard(filter) {
		if m := cmp.Or(t.meters[filter], t.arrivals[filter]); m != nil {
			m.streams = append(m.streams, s)
		}
		return s
	}
	t.wildcards = append(t.wildcards, s)
	for _, table := range []map[string]*meter{t.meters, t.arrivals} {
		for name, m := range table {
			if topic.Covers(filter, name) {
				m.streams = append(m.streams, s)
			}
		}
	}
	return s
}
