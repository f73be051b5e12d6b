package plan

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
	"github.com/priodex/priodex/queueing"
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
	p := &Plan{Links: make([]LinkPlan, 0, len(state.Links))}
	var naming sync.WaitGroup // another core can take the page faults of the plan's largest array
	naming.Go(func() { p.Subscriptions = namedOutcomes(state) })

	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	n := resolve(state, space)
	n.upstream.report(p)
	for index := range n.receivers {
		if index == len(n.Links) && len(n.receivers[index]) == 0 {
			break
		}
		l := n.planner(index, options)
		l.measure(p)
		l.rankDeadlines()
		l.formFlows()
		l.grantFloors()
		l.decide()
		naming.Wait()
		l.predict(p)
		l.release()
	}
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

// linkPlanner plans one link. Links share no bandwidth, so each is planned by itself.
type linkPlanner struct {
	*network
	Options
	index     int
	link      Link
	wire      wire
	broker    int
	policy    Policy
	receivers []receiver

	sources      []*source
	spareSources []source
	lookupTime   float64
	count        int // of subscriptions
	offered      float64

	// tiers are the typical deadlines of the link, in seconds, the tightest first.
	tiers []float64
	// flows and shedding describe the same flows, and values holds their summed densities (Eq. 21).
	flows    []flow
	shedding []droprate.Flow
	values   []float64
	// byDensity ranks the flows for the deadline policy.
	byDensity []int
	// reserved is the load of the subscriptions that were granted their QoS. floorLoad adds the floors.
	reserved, floorLoad float64

	decision
}

// decision is a choice of classes and kept shares for the flows of a link.
type decision struct {
	budget  float64
	classes []int
	kept    []float64
	// byDeadline is false where the classes follow value alone.
	byDeadline bool
	// sums, once worked out, sum up what each class keeps.
	sums []block
}

func (n *network) planner(index int, options Options) *linkPlanner {
	l := &linkPlanner{
		network: n, Options: options, index: index,
		link: n.link(index), broker: n.brokerOfLink(index), policy: n.Policy, receivers: n.receivers[index],
	}
	l.wire = l.link.wire()
	if l.policy.Drop == DropAdaptive {
		l.policy.Drop = DropOptimized
	}
	if !l.isManaged() {
		l.policy.Priority, l.policy.Drop = PriorityNone, DropNone
	}
	return l
}

func (l *linkPlanner) isManaged() bool { return l.index < len(l.Links) }

// release hands the filter slots on to the next link.
func (l *linkPlanner) release() {
	for _, s := range l.sources {
		l.slots[s.id] = 0
	}
}

func (l *linkPlanner) eachDemand(visit func(*receiver, *demand)) {
	for i := range l.receivers {
		r := &l.receivers[i]
		for j := range r.demands {
			visit(r, &r.demands[j])
		}
	}
}

// measure finds what each subscription offers the link, and reports the stages on the way.
func (l *linkPlanner) measure(p *Plan) {
	var busiest queueing.Work
	var busiestID string
	for i := range l.receivers {
		if sending := l.gather(&l.receivers[i]); sending.Load > busiest.Load {
			busiest, busiestID = sending, l.receivers[i].ID
		}
	}
	p.addStage("the broker's queue for subscriber "+quote(busiestID), busiest)
	p.addStage("the switch lookup of link "+quote(l.link.Name), l.lookUp())
	for i := range l.receivers {
		l.appraise(&l.receivers[i])
	}
}

// decide sets the budget, the classes and the kept shares.
func (l *linkPlanner) decide() {
	if !l.schedulesDeadlines() {
		l.classes = l.classesByValue()
	}
	l.decision = l.decideFor(l.link.mostBudget())
	if l.link.Headroom.Auto && l.policy.Drop != DropNone {
		l.tuneHeadroom()
	}
	if l.Levels > 0 && l.policy.Drop != DropNone {
		left := droprate.Round(l.shedding, l.kept, l.budget-l.reserved, l.Levels)
		if l.policy.Drop == DropOptimized { // further levels would bend the other policies' shapes
			droprate.Fill(l.shedding, l.kept, left, l.Levels)
		}
	}
}

func (l *linkPlanner) classesByValue() []int {
	switch l.policy.Priority {
	case PriorityNone:
		return make([]int, len(l.flows))
	case PriorityRandom:
		return priority.Random(len(l.flows), l.link.Priorities, rand.New(rand.NewPCG(l.Seed, uint64(l.index))))
	case PriorityCluster:
		return priority.Cluster(l.values, l.link.Priorities)
	}
	return priority.Greedy(l.values, l.link.Priorities)
}

func (l *linkPlanner) decideFor(budget float64) decision {
	d := decision{budget: budget, classes: l.classes}
	if l.schedulesDeadlines() {
		// Classes depend on what is kept, so the policies that shed by class start from the optimum.
		first := DropOptimized
		if l.policy.Drop == DropFlat {
			first = DropFlat
		}
		d.kept = l.shed(first, budget)
		if l.policy.Drop == DropNone { // nothing will be thinned, so what does not fit whole goes last
			for i := range d.kept {
				d.kept[i] = math.Floor(d.kept[i])
			}
		}
		l.schedule(&d)
		if first == l.policy.Drop {
			return d
		}
	}
	d.sums = nil
	for i, class := range d.classes {
		l.shedding[i].Class = class
	}
	d.kept = l.shed(l.policy.Drop, budget)
	return d
}

func (l *linkPlanner) shed(policy DropPolicy, budget float64) []float64 {
	budget = max(0, budget-l.reserved)
	switch policy {
	case DropFlat:
		return droprate.Flat(l.shedding, budget)
	case DropLinear:
		return droprate.Linear(l.shedding, budget)
	case DropExponential:
		return droprate.Exponential(l.shedding, budget)
	case DropOptimized:
		return droprate.Optimized(l.shedding, budget)
	}
	kept := make([]float64, len(l.shedding))
	for i := range kept {
		kept[i] = 1
	}
	return kept
}

// keep is the share of a subscription that a decision lets onto the link.
func (d *demand) keep(kept []float64) float64 {
	if d.reliable {
		return 1
	}
	return kept[d.flow]
}
