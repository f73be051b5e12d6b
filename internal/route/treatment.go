package route

import (
	"cmp"
	"math"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

var (
	defaultWorth policy.Worth
	deliveries   = map[plan.Delivery]sched.Delivery{plan.DeliverySample: sched.Sample, plan.DeliveryLatest: sched.Latest, plan.DeliveryAll: sched.All}
)

func weightOf(w *policy.Worth) float64 {
	if w == nil {
		return 0
	}
	return cmp.Or(w.Utility.Weight, 1)
}

// Treatment returns how the stream competes under the present policy. The caller must not change it.
func (s *Stream) Treatment() *sched.Treatment {
	if s.version != s.Client.version || s.stated != s.statedWorth() {
		s.refresh()
	}
	return &s.treatment
}

func (s *Stream) statedWorth() *policy.Worth {
	if s.worth == nil {
		return nil
	}
	return s.worth.Worth
}

// refresh works the treatment out again, and applies a new one to the waiting events.
func (s *Stream) refresh() {
	s.version, s.stated = s.Client.version, s.statedWorth()
	s.treatment, s.downgrade = s.treat()
	for _, q := range s.queues {
		if q != nil {
			q.Retreat()
		}
	}
	// A downgraded subscription's events need not wait for acknowledgements.
	if q := s.queues[1]; s.downgrade && q != nil {
		for _, item := range q.Drain(nil, func(item *sched.Item) bool { return !item.Again }) {
			s.Client.session.Dropped(s, item)
			s.Requeue(item)
		}
	}
}

// treat takes the worth from the client's flow, or else from its subscription, or else from the rules.
func (s *Stream) treat() (t sched.Treatment, downgrade bool) {
	c, table := s.Client, s.Client.table
	planned := policy.Treatment{Keep: policy.Levels}
	if c.flow != nil {
		planned = c.flow.treatment(s.Topic.Name)
	} else if c.link != nil {
		planned.Class = c.link.DefaultClass
	}
	if c.Worth != nil {
		planned.Worth, planned.Floor = c.Worth(s.Topic.Name)
		planned.Downgrade = false
	}
	worth := cmp.Or(planned.Worth, s.stated)
	if worth == nil {
		worth = table.ruleFor(s.Topic.Name)
	}
	if c.relaying {
		worth = &policy.Worth{Utility: worth.Utility}
	}
	t = sched.Treatment{
		Adaptive: c.Adaptive(), Class: int16(planned.Class), Keep: uint8(planned.Keep), Floor: planned.Floor,
		Weight: weightOf(worth), Delivery: deliveries[worth.Delivery], Overhead: int32(s.Size(&sched.Item{Event: &noEvent})),
	}
	if worth.Utility.Kind != "" && worth.Utility.Kind != "log" {
		t.Curve = &worth.Utility
	}
	if worth.MaxRate > 0 {
		t.Interval = time.Duration(math.Ceil(1e9 / max(worth.MaxRate, 1e-9)))
	}
	// Under the paper's policies the gateway sheds by tickets alone, so that the shares are the plan's.
	switched := c.Shedding() != policy.ShedAtGateway
	if t.Adaptive || switched {
		t.Deadline = time.Duration(worth.Deadline)
	}
	// A switch knows one keep level for a whole connection.
	if c.flow != nil && switched && planned.Keep == c.flow.fallback.Keep {
		t.SwitchShedsBelow = int32(c.Ticketed)
	}
	if downgrade = planned.Downgrade && !t.Adaptive; downgrade && t.Delivery == sched.All {
		t.Delivery = sched.ByQoS
	}
	return t, downgrade
}

var noEvent sched.Event

// Adaptive reports whether the client's events are chosen by worth, and not by
// classes and tickets. That holds under any policy for a connection that finds
// its own rate, unless it shares a link that is paced in classes.
func (c *Client) Adaptive() bool {
	t := c.table
	return t.adaptive || c.Transport != policy.MQTTSN && !c.Paced()
}

func (p *Compiled) ruleFor(name string) *policy.Worth {
	for i := range p.rules {
		if topic.Covers(p.rules[i].Filter, name) {
			return &p.rules[i].Worth
		}
	}
	return &defaultWorth
}

// Reserve reports whether a new subscription may have QoS 1 or 2. Where classes
// would put it ahead of worth, its traffic must fit what the link has left for that.
func (c *Client) Reserve(filter string) bool {
	if c.Adaptive() {
		return true
	}
	if c.flow != nil {
		if t, planned := c.flow.entry(filter); planned && (t.Downgrade || t.Keep == policy.Levels) {
			return !t.Downgrade
		}
	}
	if c.link == nil {
		return true
	}
	bitRate := func(t policy.Traffic) float64 { return 8 * t.Rate * float64(c.link.EventSize(int(t.Size))) }
	needed := bitRate(c.table.traffic[filter])
	if topic.HasWildcard(filter) {
		for _, t := range c.table.declared {
			if topic.Covers(filter, t.Name) {
				needed += bitRate(t)
			}
		}
	}
	if needed > max(c.link.ReliableBudget, 0) {
		return false
	}
	c.link.ReliableBudget -= needed
	return true
}
