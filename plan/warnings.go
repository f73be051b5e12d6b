package plan

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// shortfalls gathers the promises that a link's plan does not keep.
type shortfalls struct{ floors, qos, backlogs, deadlines examples }

// examples counts subscriptions and names the first few.
type examples struct {
	count int
	named []string
}

func (e *examples) add(out *Outcome, detail func() string) {
	e.note(func() string { return fmt.Sprintf("%s of %s %s", quote(out.Topic), quote(out.Subscriber), detail()) })
}

func (e *examples) note(example func() string) {
	const most = 3
	if e.count++; e.count <= most {
		e.named = append(e.named, example())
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
	if d.Delivery == DeliveryAll && d.QoS == 0 && d.delivery() != DeliveryAll {
		s.qos.add(out, func() string { return "is sampled, not delivered whole" })
	}
	if out.BacklogGrowth > 0 {
		s.backlogs.add(out, func() string { return fmt.Sprintf("by %.3g events a second", out.BacklogGrowth) })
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
	s.backlogs.warn(p, link, "backlogs grow until they are full, and then lose their oldest events")
	s.deadlines.warn(p, link, "deadlines are shorter than the delay with no wait at the link")
}

// warn says where the link is saturated, and where the model's assumptions do not hold on it.
func (c *admittedTraffic) warn(p *Plan, summary *LinkPlan) {
	name := quote(c.link.Name)
	if at := c.parents[c.index]; at >= 0 {
		if parent := c.Links[at].WithDefaults(); *parent.Overhead > *c.link.Overhead || parent.MTU < c.link.MTU {
			p.warn("an event takes more bytes on link %s than on its child %s, and a gateway counts the child's on both: give the child that overhead and mtu too", quote(parent.Name), name)
		}
	}
	if c.adaptive != nil {
		return // it has no buffer to fill, and its shares do not rest on how events arrive
	}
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
