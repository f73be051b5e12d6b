package plan

import (
	"cmp"
	"math"
	"slices"

	"github.com/priodex/priodex/priority"
)

const (
	// maxTiers bounds the deadlines that the scheduler tells apart on one link.
	maxTiers = 7
	// maxBlocks bounds the sets of flows that it arranges into classes.
	maxBlocks = 24
	// quietLoad is the share of a link that the densest flows may take into the top class whatever their deadlines.
	quietLoad = 0.002
)

// rankDeadlines sorts the link's deadlines into tiers. A subscription with no
// deadline, or with one that even an empty link would miss, gets the tier after the last.
func (a *allocation) rankDeadlines() {
	// Deadlines within about 6% of each other share a step.
	const shift = 52 - 4
	base := math.Float64bits(1) >> shift
	step := func(d *demand) uint64 { return math.Float64bits(float64(d.Deadline))>>shift - base }
	var used [64 << 4]bool
	a.eachDemand(func(_ *receiver, d *demand) {
		if d.slack > 0 {
			used[step(d)] = true
		}
	})
	var steps, weights []float64
	for s, isUsed := range &used {
		if isUsed {
			steps, weights = append(steps, float64(s)), append(weights, 1)
		}
	}
	var tierOf [len(used)]uint8
	for i, tier := range new(priority.KMeans).Group(steps, weights, maxTiers) {
		if tierOf[int(steps[i])] = uint8(tier); tier == len(a.tiers) {
			a.tiers = append(a.tiers, Duration(math.Float64frombits((uint64(steps[i])+base)<<shift)).Seconds())
		}
	}
	a.eachDemand(func(_ *receiver, d *demand) {
		if d.tier = uint8(len(a.tiers)); d.slack > 0 {
			d.tier = tierOf[step(d)]
		}
	})
}

func (a *allocation) schedulesDeadlines() bool {
	return a.policy.Priority == PriorityDeadline && a.policy.Drop != DropAdaptive && len(a.tiers) > 0
}

// tierGroups merges the tiers, with the one for no deadline, into at most n groups of like deadlines.
func (g *grouper) tierGroups(n int) []int {
	if g.coarse[n] == nil {
		var logs, weights []float64
		for _, deadline := range g.tiers {
			logs, weights = append(logs, math.Log(deadline)), append(weights, 1)
		}
		const beyondLongest = 1.5
		logs, weights = append(logs, logs[len(logs)-1]+beyondLongest), append(weights, 1)
		if g.coarse == nil {
			g.coarse = map[int][]int{}
		}
		g.coarse[n] = new(priority.KMeans).Group(logs, weights, n)
	}
	return g.coarse[n]
}

// classesByDeadline chooses the classes that lose the least utility to lateness, given
// what is kept. It cuts each tier's flows by value into a few blocks, tries
// three orders of the blocks, and cuts the best order into classes.
func (a *allocation) classesByDeadline(d *decision) {
	blockOf, blocks := a.formBlocks(d.kept)
	a.fillBlocks(blocks, blockOf, d.kept)
	quiet, shed := len(blocks)-2, len(blocks)-1
	available := a.link.Priorities
	// Under these policies the flows that the optimum sheds still send, so they must not share a class.
	apart := a.policy.Drop != DropOptimized && available > 1 && slices.Contains(blockOf, shed)
	if apart {
		available--
	}

	urgency := func(b *block) float64 {
		if b.tier == len(a.tiers) {
			return 0
		}
		return 1 / a.tiers[b.tier]
	}
	var order []*block
	for i := range blocks[:quiet] {
		if blocks[i].flows > 0 {
			order = append(order, &blocks[i])
		}
	}
	estimate := a.newDelayEstimate(blocks)
	least := math.Inf(1)
	var tried []*block
	for attempt, index := range []func(*block) float64{
		urgency,
		func(b *block) float64 { return urgency(b) * b.density() },
		(*block).density,
	} {
		slices.SortStableFunc(order, func(x, y *block) int { return cmp.Compare(index(y), index(x)) })
		// Another order must be clearly better, or noise would flip between them.
		margin := 0.002 * estimate.utility
		if least <= margin || slices.Equal(order, tried) {
			continue
		}
		tried = slices.Clone(order)
		if runs, cost := estimate.cut(order, available); cost < least-margin || attempt == 0 {
			least, d.byDeadline = cost, attempt < 2
			for i, b := range order {
				b.class = runs[i]
			}
		}
	}

	for _, b := range order {
		blocks[shed].class = max(blocks[shed].class, b.class)
	}
	if len(order) > 0 {
		blocks[shed].class = min(blocks[shed].class+1, a.link.Priorities-1)
	}
	d.classes, d.sums = blockOf, make([]block, a.link.Priorities)
	for i, b := range blockOf {
		d.classes[i] = blocks[b].class
	}
	for i := range blocks {
		d.sums[blocks[i].class].add(&blocks[i], 1)
	}
}

// formBlocks returns each flow's block. The last two hold the quiet flows and those that keep nothing.
func (a *allocation) formBlocks(kept []float64) (blockOf []int, blocks []block) {
	if a.byDensity == nil {
		a.rankFlows()
	}
	sends := func(i int) bool {
		return kept[i] > 0 || a.reserved > 0 && slices.ContainsFunc(a.flows[i].members, func(d *demand) bool { return d.reliable })
	}
	var count, seen [maxTiers + 1]int
	for i := range a.flows {
		if sends(i) && !a.flows[i].quiet {
			count[a.flows[i].tier]++
		}
	}
	tiers := len(a.tiers) + 1
	bands := min(maxBlocks/tiers, a.link.Priorities)
	blockOf, blocks = make([]int, len(a.flows)), make([]block, tiers*bands+2)
	for _, i := range a.byDensity {
		switch tier := int(a.flows[i].tier); {
		case a.flows[i].quiet:
			blockOf[i] = len(blocks) - 2
		case sends(i):
			blockOf[i] = tier*bands + priority.Run(seen[tier], count[tier], bands)
			blocks[blockOf[i]].tier = tier
			seen[tier]++
		default:
			blockOf[i] = len(blocks) - 1
		}
		blocks[blockOf[i]].flows++
	}
	return blockOf, blocks
}

// rankFlows orders the flows by their worth for each bit, and marks as quiet
// the first ones, which together are too small to delay anything.
func (a *allocation) rankFlows() {
	densities, loads := make([]float64, len(a.flows)), make([]float64, len(a.flows))
	for i := range a.flows {
		var worth, bytes float64
		for _, d := range a.flows[i].members {
			worth, bytes, loads[i] = worth+d.worth, bytes+d.worth/d.density, loads[i]+d.load
		}
		densities[i] = worth / bytes
	}
	a.byDensity = priority.Rank(densities)
	room := quietLoad * min(1, a.offered)
	for _, i := range a.byDensity {
		if room -= loads[i]; room < 0 {
			return
		}
		a.flows[i].quiet = true
	}
}
