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

	held := make([]float64, len(state.Links)+1)
	standing := map[string]claim{}
	for i := range state.Subscribers {
		s := &state.Subscribers[i]
		c, old := claims[s], standing[s.ID]
		if turn := i - len(holders); turn >= 0 {
			room := c.budget - held[c.link]
			if old.link == c.link {
				room = max(room, 0) + old.load
			}
			if verdicts[turn] == nil {
				verdicts[turn] = c.refusal(s, room, options.Levels)
			}
			if verdicts[turn] != nil {
				continue
			}
		}
		held[old.link] -= old.load
		held[c.link] += c.load
		standing[s.ID] = c
	}
	return verdicts
}

func hasFloor(s Subscriber) bool {
	return slices.ContainsFunc(s.Subscriptions, func(asked Subscription) bool { return asked.MinSuccess > 0 })
}

// claim is what one subscriber's floors ask of its link.
type claim struct {
	link         int
	name         string
	budget, load float64
	floors       []floor
}

func (n *network) claims(options Options) map[*Subscriber]claim {
	claims := make(map[*Subscriber]claim, len(n.Subscribers))
	for index := range n.receivers {
		l := newAllocation(n.demandOn(index), options)
		g := grouper{allocation: l}
		for i := range l.receivers {
			r, first := &l.receivers[i], len(l.flows)
			l.gather(r)
			l.appraise(r)
			g.group(r, make([]*demand, len(r.demands)))
			c := claim{link: index, name: l.link.Name, budget: l.link.mostBudget(), floors: l.floors(first)}
			for _, f := range c.floors {
				c.load += f.keep * f.load
			}
			claims[r.Subscriber] = c
		}
		l.release()
	}
	return claims
}

// refusal names the first floor, in order of value, that room or the network's losses rule out.
func (c claim) refusal(s *Subscriber, room float64, levels int) error {
	for _, f := range byFalling(c.floors, func(f floor) float64 { return f.density }) {
		keep, d := f.within(room, levels), f.highest
		if keep*d.survival >= d.MinSuccess-forgiven {
			room -= keep * f.load
			continue
		}
		cause := fmt.Sprintf("%.3g%% of its events are lost on the way", 100*(1-d.survival))
		if keep < f.keep {
			cause = fmt.Sprintf("that takes %.3g%% of link %s, and %.3g%% is left for floors", 100*f.keep*f.load, quote(c.name), 100*max(0, room))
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
