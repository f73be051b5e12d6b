package plan

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// reason is why a subscription got its class and rate. A link has few distinct
// ones, so each sentence is made once.
type reason struct {
	class    uint8
	forClass classCause
	forRate  rateCause
}

type (
	classCause uint8
	rateCause  uint8
)

const (
	classUnmanaged classCause = iota
	classShared
	classDrawn
	classByValue
	classByDeadline
	classByNeighbour
	classNoDeadline
	classQuiet
	classAssumed
	classHopeless
	classShed
)

var classCauses = [...]string{
	classShared:      "priorities are off",
	classDrawn:       "classes are drawn at random",
	classByValue:     "of its flow's rank in value per bit",
	classByDeadline:  "of its deadline and its value per bit",
	classByNeighbour: "its flow holds a tighter deadline",
	classNoDeadline:  "it has no deadline and yields to those that have",
	classQuiet:       "its flow is valuable and too small to delay others",
	classAssumed:     "it has no known traffic and ranks by its weight",
	classHopeless:    "even an empty link would miss its deadline",
	classShed:        "its flow has no events to hurry",
}

const (
	rateFits rateCause = iota
	rateDroppingOff
	rateOverflows
	rateReliable
	rateFloor
	rateFloorGaveWay
	rateQoSRefused
	rateFree
	rateWorthIt
	rateMarginal
	rateOutbid
	rateCrowdedOut
	rateFlat
	rateByClass
)

var rateCauses = [...]string{
	rateFits:         "none of it is shed because the link has room",
	rateDroppingOff:  "none of it is shed because dropping is off",
	rateOverflows:    "it loses events because the link's buffer overflows",
	rateReliable:     "none of it is shed because its QoS was granted",
	rateFloor:        "its rate is held up by a min_success in its flow",
	rateFloorGaveWay: "it falls short of its min_success because the link cannot give that much",
	rateQoSRefused:   "it gets QoS 0 and may be shed because all of it would not fit",
	rateFree:         "none of it is shed because that would free no bandwidth",
	rateWorthIt:      "none of it is shed because its flow is worth more per bit than what is",
	rateMarginal:     "part of it is shed because more of its flow would be worth less per bit than what it displaced",
	rateOutbid:       "all of it is shed because other traffic is worth more per bit",
	rateCrowdedOut:   "all of it is shed because floors and QoS hold the whole budget",
	rateFlat:         "it loses the same share as every flow because the link is overloaded",
	rateByClass:      "its class sets its rate because the link is overloaded",
}

const reasonsOfClass = len(classCauses) * len(rateCauses)

func (r reason) index() int {
	return int(r.class)*reasonsOfClass + int(r.forClass)*len(rateCauses) + int(r.forRate)
}

func (r reason) String() string {
	if r.forClass == classUnmanaged {
		return "It is behind no managed link, so it is neither queued nor shed."
	}
	return fmt.Sprintf("It is in class %d because %s, and %s.", r.class, classCauses[r.forClass], rateCauses[r.forRate])
}

func (c *carriage) explain(d *demand, out *Outcome) reason {
	return reason{uint8(out.Priority), c.classCause(d), c.rateCause(d, out)}
}

func (c *carriage) classCause(d *demand) classCause {
	f := &c.flows[d.flow]
	switch {
	case !c.isManaged():
		return classUnmanaged
	case c.policy.Priority == PriorityNone:
		return classShared
	case c.policy.Priority == PriorityRandom:
		return classDrawn
	case f.quiet:
		return classQuiet
	case c.policy.Priority == PriorityDeadline && d.Deadline > 0 && d.slack <= 0 && int(f.tier) == len(c.tiers):
		return classHopeless
	case !c.byDeadline && d.load == 0:
		return classAssumed
	case !c.byDeadline:
		return classByValue
	case d.keep(c.kept) == 0:
		return classShed
	case f.tier < d.tier:
		return classByNeighbour
	case d.Deadline == 0:
		return classNoDeadline
	}
	return classByDeadline
}

func (c *carriage) rateCause(d *demand, out *Outcome) rateCause {
	keep, floor := d.keep(c.kept), c.shedding[d.flow].Floor
	switch {
	case c.served[out.Priority] < 1:
		return rateOverflows
	case out.SuccessRate < d.MinSuccess-forgiven:
		return rateFloorGaveWay
	case c.offered <= c.budget:
		return rateFits
	case c.policy.Drop == DropNone:
		return rateDroppingOff
	case d.reliable:
		return rateReliable
	case d.QoS > 0:
		return rateQoSRefused
	case floor > 0 && keep <= floor+forgiven:
		return rateFloor
	case keep < forgiven && c.floorLoad >= c.budget-forgiven:
		return rateCrowdedOut
	case c.policy.Drop == DropFlat:
		return rateFlat
	case c.policy.Drop != DropOptimized:
		return rateByClass
	case c.shedding[d.flow].Load == 0:
		return rateFree
	case keep == 1:
		return rateWorthIt
	case keep == 0:
		return rateOutbid
	}
	return rateMarginal
}

// shortfalls gathers the promises that a link's plan does not keep.
type shortfalls struct{ floors, qos, deadlines examples }

// examples counts subscriptions and names the first few.
type examples struct {
	count int
	named []string
}

func (e *examples) add(out *Outcome, detail func() string) {
	const most = 3
	if e.count++; e.count <= most {
		e.named = append(e.named, fmt.Sprintf("%s of %s %s", quote(out.Topic), quote(out.Subscriber), detail()))
	}
}

func (e *examples) warn(p *Plan, link, problem string) {
	if e.count == 0 {
		return
	}
	if link != "" {
		problem = "on link " + quote(link) + ", " + problem
	}
	list := strings.Join(e.named, "; ")
	if more := e.count - len(e.named); more > 0 {
		list += fmt.Sprintf("; and %d more", more)
	}
	p.warn("%s: %s", problem, list)
}

func (s *shortfalls) note(d *demand, out *Outcome) {
	if out.SuccessRate < d.MinSuccess-forgiven {
		s.floors.add(out, func() string { return fmt.Sprintf("gets %.3g, not %g", out.SuccessRate, d.MinSuccess) })
	}
	if out.QoS < d.QoS {
		s.qos.add(out, func() string { return fmt.Sprintf("gets QoS 0, not %d", d.QoS) })
	}
	if d.Deadline > 0 && d.slack <= 0 && !math.IsInf(d.slack, 0) {
		s.deadlines.add(out, func() string {
			return fmt.Sprintf("needs %.3g ms and has %v", 1000*(d.Deadline.Seconds()-d.slack), d.Deadline)
		})
	}
}

func (s *shortfalls) warn(p *Plan, link string) {
	s.floors.warn(p, link, "floors (min_success) gave way")
	s.qos.warn(p, link, "reliable delivery does not fit")
	s.deadlines.warn(p, link, "deadlines are shorter than the delay with no wait at the link")
}

// warn says where the link is saturated, and where the model's assumptions do not hold on it.
func (c *carriage) warn(p *Plan, summary *LinkPlan) {
	name := quote(c.link.Name)
	if first := slices.Index(c.saturated, true); first >= 0 {
		p.warn("link %s is saturated at load %.2f: from class %d down, events wait in a full buffer and the excess is lost", name, summary.Load, first)
	} else if c.burst > float64(c.link.Buffer) {
		p.warn("one publication brings %.0f packets to link %s at once, and its buffer holds %d: the rest are lost, which the plan does not predict", c.burst, name, c.link.Buffer)
	} else if lost := overflow(c.work, c.packetRate, c.link.Buffer); lost > tolerableOverflow {
		p.warn("link %s has a short buffer for its load: it loses roughly %.2g%% more of its packets than predicted, the lowest class first", name, 100*lost)
	}
	worst := 1.0
	for _, class := range summary.Classes {
		if class.BatchedDelayMS != nil && class.DelayMS != nil && class.Load > 0 {
			worst = max(worst, *class.BatchedDelayMS / *class.DelayMS)
		}
	}
	if worst >= 1.1 {
		p.warn("subscribers of link %s share topics, and the delays assume that their copies arrive independently; "+
			"if the broker sends them at once, delays are up to %.1f times as long (set policy.arrivals to batched)", name, worst)
	}
	if c.periodicLoad > c.work.Load/2 {
		p.warn("most of the load on link %s is periodic, and the model takes it as Poisson; with few sources the real delays are shorter", name)
	}
}
