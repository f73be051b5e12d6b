package plan

import (
	"fmt"
	"math"
	"slices"
)

// Admit says whether the floors of new intents can be met beside those that a
// valid state already holds. It takes the candidates in turn, and one that is
// admitted replaces the subscriber of its id.
//
// Each result is nil, or a [FieldError] on subscriptions[i].min_success that
// says what is possible. A subscriber that asks for no more load than it holds
// is admitted even if its link has shrunk since. QoS is never a cause for refusal.
func Admit(state State, candidates []Subscriber, options Options) []error {
	verdicts := make([]error, len(candidates))
	if !slices.ContainsFunc(candidates, hasFloor) {
		return verdicts
	}
	holders := slices.DeleteFunc(slices.Clone(state.Subscribers), func(s Subscriber) bool { return !hasFloor(s) })
	state.Subscribers = holders
	for i, candidate := range candidates {
		if hasFloor(candidate) {
			verdicts[i] = candidate.Validate()
		}
		if verdicts[i] != nil || !hasFloor(candidate) {
			candidate.Subscriptions = nil
		}
		state.Subscribers = append(state.Subscribers, candidate)
	}
	claims := resolve(state, new(workspace)).claims(options)

	held := map[*linkDemand]float64{}
	standing := map[string]claim{}
	for i := range state.Subscribers {
		s := &state.Subscribers[i]
		c, old := claims[s], standing[s.ID]
		if turn := i - len(holders); turn >= 0 {
			if verdicts[turn] == nil {
				verdicts[turn] = c.refusal(s, held, old, options.Levels)
			}
			if verdicts[turn] != nil {
				continue
			}
		}
		old.book(held, -1)
		c.book(held, 1)
		standing[s.ID] = c
	}
	return verdicts
}

func hasFloor(s Subscriber) bool {
	return slices.ContainsFunc(s.Subscriptions, func(asked Subscription) bool { return asked.MinSuccess > 0 })
}

// claim is what one subscriber's floors ask of its links.
type claim []floor

func (c claim) book(held map[*linkDemand]float64, sign float64) {
	for _, f := range c {
		for _, l := range f.loads {
			held[l.on] += sign * f.keep * l.load
		}
	}
}

func (n *network) claims(options Options) map[*Subscriber]claim {
	claims := make(map[*Subscriber]claim, len(n.Subscribers))
	for index := range n.receivers {
		if n.parents[index] >= 0 {
			continue
		}
		a := newAllocation(n.demandOn(index), options)
		a.measure(new(Plan))
		g := grouper{allocation: a}
		for i := range a.receivers {
			r, first := &a.receivers[i], len(a.flows)
			g.group(r, make([]*demand, len(r.demands)))
			claims[r.Subscriber] = a.floors(first)
		}
		a.release()
	}
	return claims
}

// refusal names the first floor, in order of value, that a link's room or the
// network's losses rule out. What the subscriber held before is its own to use.
func (c claim) refusal(s *Subscriber, held map[*linkDemand]float64, old claim, levels int) error {
	own := map[*linkDemand]float64{}
	old.book(own, 1)
	room := func(l *linkDemand) float64 { return max(0, l.link.mostBudget()-held[l]) + own[l] }
	for _, f := range byFalling(c, func(f floor) float64 { return f.density }) {
		keep, tightest := f.within(room, levels)
		d := f.highest
		if keep*d.survival >= d.MinSuccess-forgiven {
			f.keep = keep
			claim{f}.book(own, -1)
			continue
		}
		cause := fmt.Sprintf("%.3g%% of its events are lost on the way", 100*(1-d.survival))
		if keep < f.keep {
			cause = fmt.Sprintf("that takes %.3g%% of link %s, and %.3g%% is left for floors",
				100*f.keep*tightest.load, quote(tightest.on.link.Name), 100*max(0, room(tightest.on)))
		}
		index := slices.IndexFunc(s.Subscriptions, func(asked Subscription) bool { return asked.Topic == d.Topic })
		possible := math.Floor((keep*d.survival+forgiven/1000)*1000) / 1000
		return &FieldError{
			Path:    fmt.Sprintf("subscriptions[%d].min_success", index),
			Problem: fmt.Sprintf("%g cannot be met: %s; at most %g is possible", d.MinSuccess, cause, possible),
		}
	}
	return nil
}
