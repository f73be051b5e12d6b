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
	// adaptive is set under [DropAdaptive].
	adaptive *schedule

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
	if !l.isManaged() {
		a.policy.Priority, a.policy.Drop = PriorityNone, DropNone
	}
	return a
}

func (a *allocation) allocate() {
	a.rankDeadlines()
	a.formFlows()
	a.grantFloors()
	if a.policy.Drop == DropAdaptive {
		a.adapt()
	} else {
		a.decide()
	}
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
	switch {
	case a.Levels == 0 || a.policy.Drop == DropNone:
	case len(a.inner) > 0:
		a.flowLimits(a.budget).round(a.kept, a.Levels)
	default:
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
		a.classesByDeadline(&d)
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

var dropPolicies = map[DropPolicy]func([]droprate.Flow, float64) []float64{
	DropNone: keepAll, DropFlat: droprate.Flat, DropLinear: droprate.Linear, DropExponential: droprate.Exponential, DropOptimized: droprate.Optimized,
}

func (a *allocation) shed(policy DropPolicy, budget float64) []float64 {
	if len(a.inner) == 0 {
		return dropPolicies[policy](a.shedding, max(0, budget-a.reserved))
	}
	return a.flowLimits(budget).solve(a.shedding, dropPolicies[policy])
}

func (a *allocation) flowLimits(budget float64) limits {
	ls := a.newLimits(budget)
	for i := range a.flows {
		for _, d := range a.flows[i].members {
			if !d.reliable {
				ls.add(i, d, 1)
			}
		}
	}
	return ls
}

// keptAlone returns what each subscription would keep at the optimum in a flow
// of its own, in the order of eachDemand. It appends those flows to room.
func (a *allocation) keptAlone(room []droprate.Flow) []float64 {
	flows, ls := room, a.newLimits(a.link.mostBudget())
	a.eachDemand(func(_ *receiver, d *demand) {
		f := droprate.Flow{Load: d.load, Weight: d.logWeight(), Loss: 1 - d.survival}
		if d.hasFloor {
			f.Floor = min(1, d.MinSuccess/d.survival)
		}
		if !d.isLog {
			f.Slope = d.slope
		}
		if len(a.inner) > 0 {
			ls.add(len(flows), d, 1)
		}
		flows = append(flows, f)
	})
	if len(a.inner) == 0 {
		return droprate.Optimized(flows, a.link.mostBudget())
	}
	return ls.solve(flows, droprate.Optimized)
}

// keep is the share of a subscription that a decision lets onto the link.
func (d *demand) keep(kept []float64) float64 {
	if d.reliable {
		return 1
	}
	return kept[d.flow]
}
