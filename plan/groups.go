package plan

import (
	"cmp"
	"math"
	"slices"
)

// topicGroup is topics of one filter that have about the same rate and load,
// and so fare alike. A wildcard over any number of topics has few groups.
type topicGroup struct {
	key uint64
	// The rest are sums over the topics. rate and load are what the broker has for the link.
	count, rate, load, delivered float64
}

func (g *topicGroup) add(other topicGroup, sign float64) {
	g.count, g.rate = g.count+sign*other.count, g.rate+sign*other.rate
	g.load, g.delivered = g.load+sign*other.load, g.delivered+sign*other.delivered
}

// passed is the share of the group's events that a max_rate lets through.
func (g *topicGroup) passed(maxRate float64) float64 {
	if maxRate == 0 {
		return 1
	}
	return min(1, maxRate*g.count/g.rate)
}

const (
	// finestShift leaves a float32 three bits after the point: eight steps to a doubling.
	finestShift = 20
	// maxGroups bounds the groups of a link, beyond one for each subscription.
	maxGroups = 200_000
)

// groupOf returns the group of one topic alone.
func (l *linkDemand) groupOf(id filterID) topicGroup {
	t := &l.sourceOf(id).traffic
	step := func(x float64) uint64 { return uint64(math.Float32bits(float32(x)) >> (finestShift + l.coarseness)) }
	return topicGroup{step(t.arriving)<<32 | step(t.work.Load), 1, t.arriving, t.work.Load, t.delivered}
}

// groupsOf returns a wildcard's groups, in the order of their keys.
func (l *linkDemand) groupsOf(wildcard filterID) []topicGroup {
	s := l.sourceOf(wildcard)
	if s.groups != nil {
		return s.groups
	}
	places := map[uint64]int{}
	l.eachTopic(wildcard, func(id filterID) {
		one := l.groupOf(id)
		if at, known := places[one.key]; known {
			s.groups[at].add(one, 1)
		} else {
			places[one.key], s.groups = len(s.groups), append(s.groups, one)
		}
	})
	slices.SortFunc(s.groups, func(a, b topicGroup) int { return cmp.Compare(a.key, b.key) })
	return s.groups
}

// eachGroup visits the groups of the topics whose events count for a demand.
func (l *linkDemand) eachGroup(d *demand, visit func(topicGroup)) {
	if !l.isWildcard(d.filter) {
		if g := l.groupOf(d.filter); g.rate > 0 {
			visit(g)
		}
		return
	}
	groups := l.groupsOf(d.filter)
	if d.corrections != nil {
		groups = slices.Clone(groups)
		correct := func(g topicGroup, sign float64) {
			at, _ := slices.BinarySearchFunc(groups, g.key, func(g topicGroup, key uint64) int { return cmp.Compare(g.key, key) })
			groups[at].add(g, sign)
		}
		for _, t := range *d.corrections {
			if !l.isWildcard(t.filter) {
				correct(l.groupOf(t.filter), t.sign)
				continue
			}
			for _, g := range l.groupsOf(t.filter) {
				correct(g, t.sign)
			}
		}
	}
	for _, g := range groups {
		if g.count > 0.5 && g.rate > 0 {
			visit(g)
		}
	}
}

// boundGroups widens the groups until the link's wildcards have few enough between them.
func (l *linkDemand) boundGroups() {
	for ; finestShift+l.coarseness < 32; l.coarseness++ {
		extra := 0
		l.eachDemand(func(_ *receiver, d *demand) {
			if l.isWildcard(d.filter) && (l.Policy.Drop == DropAdaptive || d.MaxRate > 0 || d.Delivery == DeliveryLatest) {
				extra += max(0, len(l.groupsOf(d.filter))-1)
			}
		})
		if extra <= maxGroups {
			return
		}
		for _, s := range l.sources {
			s.groups = nil
		}
	}
}

// applyMaxRate finds the shares of a demand's load and events that its max_rate lets through.
func (l *linkDemand) applyMaxRate(d *demand) {
	var load, events mean
	l.eachGroup(d, func(g topicGroup) {
		load.add(g.passed(d.MaxRate), g.load)
		events.add(g.passed(d.MaxRate), g.delivered)
	})
	if load.count > 0 {
		d.passedLoad, d.passed = load.value(), events.value()
	}
}
