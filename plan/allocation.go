package plan

import (
	"math"
	"math/rand/v2"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/priority"
)

// allocation chooses the flows, classes and kept shares that meet a demand.
type allocation struct {
	*linkDemand
	Options
	policy Policy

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

func newAllocation(l *linkDemand, options Options) *allocation {
	a := &allocation{linkDemand: l, Options: options, policy: l.Policy}
	if a.policy.Drop == DropAdaptive {
		a.policy.Drop = DropOptimized
	}
	if !l.isManaged() {
		a.policy.Priority, a.policy.Drop = PriorityNone, DropNone
	}
	return a
}

func (a *allocation) allocate() {
	a.rankDeadlines()
	a.formFlows()
	a.grantFloors()
	a.decide()
}

// decide sets the budget, the classes and the kept shares.
func (a *allocation) decide() {
	if !a.schedulesDeadlines() {
		a.classes = a.classesByValue()
	}
	a.decision = a.decideFor(a.link.mostBudget())
	if a.link.Headroom.Auto && a.policy.Drop != DropNone {
		a.tuneHeadroom()
	}
	if a.Levels > 0 && a.policy.Drop != DropNone {
		left := droprate.Round(a.shedding, a.kept, a.budget-a.reserved, a.Levels)
		if a.policy.Drop == DropOptimized { // further levels would bend the other policies' shapes
			droprate.Fill(a.shedding, a.kept, left, a.Levels)
		}
	}
}

func (a *allocation) classesByValue() []int {
	switch a.policy.Priority {
	case PriorityNone:
		return make([]int, len(a.flows))
	case PriorityRandom:
		return priority.Random(len(a.flows), a.link.Priorities, rand.New(rand.NewPCG(a.Seed, uint64(a.index))))
	case PriorityCluster:
		return priority.Cluster(a.values, a.link.Priorities)
	}
	return priority.Greedy(a.values, a.link.Priorities)
}

func (a *allocation) decideFor(budget float64) decision {
	d := decision{budget: budget, classes: a.classes}
	if a.schedulesDeadlines() {
		// Classes depend on what is kept, so the policies that shed by class start from the optimum.
		first := DropOptimized
		if a.policy.Drop == DropFlat {
			first = DropFlat
		}
		d.kept = a.shed(first, budget)
		if a.policy.Drop == DropNone { // nothing will be thinned, so what does not fit whole goes last
			for i := range d.kept {
				d.kept[i] = math.Floor(d.kept[i])
			}
		}
		a.schedule(&d)
		if first == a.policy.Drop {
			return d
		}
	}
	d.sums = nil
	for i, class := range d.classes {
		a.shedding[i].Class = class
	}
	d.kept = a.shed(a.policy.Drop, budget)
	return d
}

func (a *allocation) shed(policy DropPolicy, budget float64) []float64 {
	budget = max(0, budget-a.reserved)
	switch policy {
	case DropFlat:
		return droprate.Flat(a.shedding, budget)
	case DropLinear:
		return droprate.Linear(a.shedding, budget)
	case DropExponential:
		return droprate.Exponential(a.shedding, budget)
	case DropOptimized:
		return droprate.Optimized(a.shedding, budget)
	}
	kept := make([]float64, len(a.shedding))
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
