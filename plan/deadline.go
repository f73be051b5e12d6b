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
func (l *linkPlanner) rankDeadlines() {
	// Deadlines within about 6% of each other share a step.
	const shift = 52 - 4
	base := math.Float64bits(1) >> shift
	step := func(d *demand) uint64 { return math.Float64bits(float64(d.Deadline))>>shift - base }
	var used [64 << 4]bool
	l.eachDemand(func(_ *receiver, d *demand) {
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
		if tierOf[int(steps[i])] = uint8(tier); tier == len(l.tiers) {
			l.tiers = append(l.tiers, Duration(math.Float64frombits((uint64(steps[i])+base)<<shift)).Seconds())
		}
	}
	l.eachDemand(func(_ *receiver, d *demand) {
		if d.tier = uint8(len(l.tiers)); d.slack > 0 {
			d.tier = tierOf[step(d)]
		}
	})
}

func (l *linkPlanner) schedulesDeadlines() bool {
	return l.policy.Priority == PriorityDeadline && len(l.tiers) > 0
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

// schedule chooses the classes that lose the least utility to lateness, given
// what is kept. It cuts each tier's flows by value into a few blocks, tries
// three orders of the blocks, and cuts the best order into classes.
func (l *linkPlanner) schedule(d *decision) {
	blockOf, blocks := l.formBlocks(d.kept)
	l.fillBlocks(blocks, blockOf, d.kept)
	quiet, shed := len(blocks)-2, len(blocks)-1
	available := l.link.Priorities
	// Under these policies the flows that the optimum sheds still send, so they must not share a class.
	apart := l.policy.Drop != DropOptimized && available > 1 && slices.Contains(blockOf, shed)
	if apart {
		available--
	}

	urgency := func(b *block) float64 {
		if b.tier == len(l.tiers) {
			return 0
		}
		return 1 / l.tiers[b.tier]
	}
	var order []*block
	for i := range blocks[:quiet] {
		if blocks[i].flows > 0 {
			order = append(order, &blocks[i])
		}
	}
	outlook := l.newOutlook(blocks)
	least := math.Inf(1)
	var tried []*block
	for attempt, index := range []func(*block) float64{
		urgency,
		func(b *block) float64 { return urgency(b) * b.density() },
		(*block).density,
	} {
		slices.SortStableFunc(order, func(a, b *block) int { return cmp.Compare(index(b), index(a)) })
		// Another order must be clearly better, or noise would flip between them.
		margin := 0.002 * outlook.utility
		if least <= margin || slices.Equal(order, tried) {
			continue
		}
		tried = slices.Clone(order)
		if runs, cost := outlook.cut(order, available); cost < least-margin || attempt == 0 {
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
		blocks[shed].class = min(blocks[shed].class+1, l.link.Priorities-1)
	}
	d.classes, d.sums = blockOf, make([]block, l.link.Priorities)
	for i, b := range blockOf {
		d.classes[i] = blocks[b].class
	}
	for i := range blocks {
		d.sums[blocks[i].class].add(&blocks[i], 1)
	}
}

// formBlocks returns each flow's block. The last two hold the quiet flows and those that keep nothing.
func (l *linkPlanner) formBlocks(kept []float64) (blockOf []int, blocks []block) {
	if l.byDensity == nil {
		l.rankFlows()
	}
	sends := func(i int) bool {
		return kept[i] > 0 || l.reserved > 0 && slices.ContainsFunc(l.flows[i].members, func(d *demand) bool { return d.reliable })
	}
	var count, seen [maxTiers + 1]int
	for i := range l.flows {
		if sends(i) && !l.flows[i].quiet {
			count[l.flows[i].tier]++
		}
	}
	tiers := len(l.tiers) + 1
	bands := min(maxBlocks/tiers, l.link.Priorities)
	blockOf, blocks = make([]int, len(l.flows)), make([]block, tiers*bands+2)
	for _, i := range l.byDensity {
		switch tier := int(l.flows[i].tier); {
		case l.flows[i].quiet:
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
func (l *linkPlanner) rankFlows() {
	densities, loads := make([]float64, len(l.flows)), make([]float64, len(l.flows))
	for i := range l.flows {
		var worth, bytes float64
		for _, d := range l.flows[i].members {
			worth, bytes, loads[i] = worth+d.worth, bytes+d.worth/d.density, loads[i]+d.load
		}
		densities[i] = worth / bytes
	}
	l.byDensity = priority.Rank(densities)
	room := quietLoad * min(1, l.offered)
	for _, i := range l.byDensity {
		if room -= loads[i]; room < 0 {
			return
		}
		l.flows[i].quiet = true
	}
}
