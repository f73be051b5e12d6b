package plan

import (
	"math"
	"slices"

	"github.com/priodex/priodex/queueing"
)

// autoBudgets are the loads that an automatic headroom chooses from.
var autoBudgets = [...]float64{0.99, 0.98, 0.97, 0.955, 0.94, 0.92, 0.9, 0.87, 0.84, 0.8, 0.75, 0.7, 0.65, 0.6, 0.5, 0.4, 0.3}

// mostBudget is the highest load that the link may be given.
func (l Link) mostBudget() float64 {
	if l.Headroom.Auto {
		return autoBudgets[0]
	}
	return 1 - l.Headroom.Share
}

// tuneHeadroom starts from the highest budget that the buffer allows, and lowers it while that gains on-time utility.
func (a *allocation) tuneHeadroom() {
	budgets := slices.DeleteFunc(slices.Clone(autoBudgets[1:]), func(budget float64) bool { return budget >= a.offered || budget < a.floorLoad })
	if first := a.firstToFitBuffer(budgets); first >= 0 {
		a.decision, budgets = a.decideFor(budgets[first]), budgets[first+1:]
	}
	best, atStake := a.judge(&a.decision)
	worse := 0
	for _, budget := range budgets {
		// Less load can win back only what is late, and pays for that in events shed.
		if atStake <= 1e-4*best || worse == 2 {
			return
		}
		candidate := a.decideFor(budget)
		utility, lost := a.judge(&candidate)
		if worse++; utility > best {
			a.decision, best, worse = candidate, utility, 0
		}
		atStake = utility + lost - best
	}
}

// firstToFitBuffer finds a budget at which the buffer stops overflowing, since
// no plan chooses or predicts those losses. It returns -1 if the present one
// will do, or if the cure would cost more than 30% of the link.
func (a *allocation) firstToFitBuffer(budgets []float64) int {
	var all block
	for _, class := range a.sumsOf(&a.decision) {
		all.add(&class, 1)
	}
	fits := func(scale float64) bool {
		return overflow(queueing.Work{}.Plus(all.work, scale), all.packets*scale, a.link.Buffer) <= tolerableOverflow/2
	}
	if fits(1) {
		return -1
	}
	return slices.IndexFunc(budgets, func(budget float64) bool { return budget >= 0.7 && fits(budget/all.work.Load) })
}

func (a *allocation) sumsOf(d *decision) []block {
	if d.sums == nil {
		d.sums = make([]block, a.link.Priorities)
		a.fillBlocks(d.sums, d.classes, d.kept)
	}
	return d.sums
}

// judge estimates a decision's on-time utility, and what it loses to lateness.
func (a *allocation) judge(d *decision) (utility, lost float64) {
	classes := a.sumsOf(d)
	estimate := a.newDelayEstimate(classes)
	var higher queueing.Work
	for i := range classes {
		lost += estimate.late(higher, &classes[i])
		higher = higher.Plus(classes[i].work, 1)
	}
	return estimate.utility - lost, lost
}

// tolerableOverflow is the share of packets that a buffer may lose without a warning.
const tolerableOverflow = 0.002

// overflow estimates the share of packets that a stable link loses to a full
// buffer, from the exponential tail that its backlog has in heavy traffic.
func overflow(work queueing.Work, packetRate float64, buffer int) float64 {
	if work.Saturated() || work.Load <= 0 || packetRate <= 0 || work.Second <= 0 {
		return 0
	}
	backlog := queueing.Wait(queueing.Work{}, work, queueing.Work{}).Mean
	full := work.Load * math.Exp(-work.Load*float64(buffer)*work.Load/packetRate/backlog)
	return (1 - work.Load) * full / (1 - work.Load*full)
}
