package plan

import (
	"errors"
	"sync"
)

// Compute plans a state. It does not change the state, and gives the same
// plan for the same input.
//
// It fails on what [State.Validate] does, except that it plans a subscriber
// whose link is unknown or unclear as behind no link: such a subscriber gets
// everything, with no queueing.
func Compute(state State, options Options) (*Plan, error) {
	if err := validate(state.check); err != nil {
		return nil, err
	}
	if options.Levels < 0 {
		return nil, errors.New("the number of levels cannot be negative")
	}
	p := &Plan{Links: make([]LinkPlan, len(state.Links))}
	var naming sync.WaitGroup // another core can take the page faults of the plan's largest array
	naming.Go(func() { p.Subscriptions = namedOutcomes(state) })

	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	n := resolve(state, space)
	n.upstream.report(p)
	for index := range n.receivers {
		if n.parents[index] >= 0 || index == len(n.Links) && len(n.receivers[index]) == 0 {
			continue
		}
		l := n.demandOn(index)
		l.measure(p)
		a := newAllocation(l, options)
		a.allocate()
		naming.Wait()
		a.predict(p)
		l.release()
	}
	n.warnOfTypos(p)
	naming.Wait()
	return p, nil
}

func (s State) countSubscriptions() (total int) {
	for i := range s.Subscribers {
		total += len(s.Subscribers[i].Subscriptions)
	}
	return total
}

// namedOutcomes has an outcome for each subscription, with only its subscriber and topic filled in.
func namedOutcomes(state State) []Outcome {
	outcomes, next := make([]Outcome, state.countSubscriptions()), 0
	for i := range state.Subscribers {
		for j := range state.Subscribers[i].Subscriptions {
			outcomes[next].Subscriber, outcomes[next].Topic = state.Subscribers[i].ID, state.Subscribers[i].Subscriptions[j].Topic
			next++
		}
	}
	return outcomes
}
