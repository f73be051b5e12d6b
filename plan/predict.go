package plan

import (
	"math"

	"github.com/priodex/priodex/priority"
	"github.com/priodex/priodex/queueing"
)

// predict writes what the link's decision gives each subscription and class into the plan.
func (l *linkPlanner) predict(p *Plan) {
	c := l.carry()
	batched := l.policy.Arrivals == ArrivalsBatched && c.shared
	tallies := make([]classTally, l.link.Priorities)
	numbers := make(optionals, 0, l.count)
	reasons := make([]string, l.link.Priorities*reasonsOfClass)
	var short shortfalls
	for i := range l.receivers {
		r := &l.receivers[i]
		for j := range r.demands {
			d, out := &r.demands[j], &p.Subscriptions[r.first+j]
			class, keep := l.classes[d.flow], d.keep(l.kept)
			success := keep * c.served[class] * d.survival
			delay := c.delay(r, d, batched)
			*out = Outcome{
				Subscriber: r.ID, Topic: d.Topic, Link: l.link.Name, Flow: int(l.flows[d.flow].number), Priority: class,
				DropRate: 1 - keep, SuccessRate: success, DelayMS: numbers.milliseconds(delay),
				Rate: d.traffic.rate, BitRate: d.load * float64(l.link.Bandwidth),
			}
			if d.reliable {
				out.QoS = d.QoS
			}
			delivered := d.utilityAt(success)
			onTime := delivered
			if d.Deadline > 0 {
				share := success
				if success > 0 {
					share *= c.punctuality(r, d, batched)
				}
				if out.OnTimeRate = numbers.of(share); share < success {
					onTime = d.utilityAt(share)
				}
			}
			p.Utility, p.DeliveredUtility, p.MaxUtility = p.Utility+onTime, p.DeliveredUtility+delivered, p.MaxUtility+d.worth

			why := c.explain(d, out)
			if reasons[why.index()] == "" {
				reasons[why.index()] = why.String()
			}
			out.Reason = reasons[why.index()]
			short.note(d, out)
			otherwise := math.Inf(1)
			if c.shared && !batched {
				otherwise = c.delay(r, d, true)
			}
			tallies[class].add(d, out, delay, otherwise)
		}
	}
	if l.isManaged() {
		p.Links = append(p.Links, l.summary(tallies))
		c.warn(p, &p.Links[len(p.Links)-1])
	}
	short.warn(p, l.link.Name)
}

func (c *carriage) class(d *demand, batched bool) *queueing.Class {
	if batched {
		return &c.together[c.classes[d.flow]]
	}
	return &c.alone[c.classes[d.flow]]
}

// delay is the mean time from publication to arrival (Eq. 10), in seconds.
func (c *carriage) delay(r *receiver, d *demand, batched bool) float64 {
	if c.saturated[c.classes[d.flow]] {
		return math.Inf(1)
	}
	return c.class(d, batched).Wait.Mean + c.besideWait(r, d, batched).Mean
}

// besideWait is all of an event's delay but the wait for what it finds in the link's queue.
func (c *carriage) besideWait(r *receiver, d *demand, batched bool) queueing.Time {
	t := d.traffic
	total := c.outside(r, t)
	lead := max(0, t.lead/t.delivered)
	ahead := queueing.Time{Mean: lead}
	if batched && t.rate > 0 {
		var sum, square float64
		d.eachTerm(func(term term) {
			own := c.cellOf(c.sourceOf(term.filter), c.classes[d.flow])
			sum, square = sum+term.sign*own.ahead, square+term.sign*own.aheadSquare
		})
		mean, service := sum/t.delivered, t.service/t.delivered
		if others := mean - c.share(r, d)*service/2; others > 1e-9*service && service > 0 {
			// All copies of a publication are as large as each other, so their times vary together.
			together := 2 * others / service * t.serviceVariance / t.delivered
			ahead = ahead.Plus(queueing.Time{Mean: others, Variance: max(0, square/t.delivered-mean*mean+together)})
		}
	}
	if ahead.Mean > 0 {
		total = total.Plus(c.class(d, batched).Higher.Stretch(ahead))
		total.Mean -= lead // its own packets are in the time outside already
	}
	return total
}

// fewTopics is the most topics of a wildcard whose punctuality is worked out one by one.
const fewTopics = 8

// punctuality is the share of a subscription's delivered events that meets its deadline.
func (c *carriage) punctuality(r *receiver, d *demand, batched bool) float64 {
	class := c.class(d, batched)
	if c.saturated[c.classes[d.flow]] {
		if c.fullBufferWait(class) < d.slack {
			return 1
		}
		return 0
	}
	if c.isWildcard(d.filter) && d.traffic.rate > 0 && len(c.matchesOf(d.filter)) <= fewTopics {
		var share float64
		d.eachTerm(func(t term) {
			c.eachTopic(t.filter, func(id filterID) {
				part := *d
				part.filter, part.corrections, part.traffic = id, nil, &c.sourceOf(id).traffic
				share += t.sign * part.traffic.delivered * c.punctuality(r, &part, batched)
			})
		})
		return min(max(share/d.traffic.delivered, 0), 1)
	}
	rest := c.besideWait(r, d, batched)
	fixed := min(max(0, d.traffic.fixed/d.traffic.delivered), rest.Mean)
	rest.Mean -= fixed
	return min(1, class.Within(d.Deadline.Seconds()-fixed, rest))
}

// fullBufferWait is how long a saturated class takes to work off a full buffer.
func (c *carriage) fullBufferWait(class *queueing.Class) float64 {
	if class.Higher.Saturated() || c.packetRate <= 0 {
		return math.Inf(1)
	}
	return float64(c.link.Buffer) / c.packetRate / (1 - class.Higher.Load)
}

// optionals hands out pointers to numbers, many from one allocation.
type optionals []float64

// of returns nil for a number that is not finite.
func (o *optionals) of(number float64) *float64 {
	if math.IsInf(number, 0) || math.IsNaN(number) {
		return nil
	}
	if len(*o) == cap(*o) {
		*o = make(optionals, 0, max(8, cap(*o)/2))
	}
	*o = append(*o, number)
	return &(*o)[len(*o)-1]
}

func (o *optionals) milliseconds(seconds float64) *float64 {
	const instant = 1e-18
	if seconds < instant {
		seconds = 0
	}
	return o.of(1000 * seconds)
}

// mean is a weighted mean that falls back on the plain one when nothing has weight.
type mean struct{ sum, weight, plain, count float64 }

func (m *mean) add(value, weight float64) {
	if weight > 0 {
		m.sum, m.weight = m.sum+value*weight, m.weight+weight
	}
	m.plain, m.count = m.plain+value, m.count+1
}

// value is NaN for a mean of nothing.
func (m *mean) value() float64 {
	if m.weight > 0 {
		return m.sum / m.weight
	}
	return m.plain / m.count
}

type classTally struct {
	ClassPlan
	success, onTime, delay, batchedDelay mean
}

func (t *classTally) add(d *demand, out *Outcome, delay, batchedDelay float64) {
	t.Subscriptions++
	t.OfferedLoad += d.load
	t.Load += d.load * (1 - out.DropRate)
	t.success.add(out.SuccessRate, out.Rate)
	t.delay.add(delay, out.Rate*out.SuccessRate)
	t.batchedDelay.add(batchedDelay, out.Rate*out.SuccessRate)
	if out.OnTimeRate != nil {
		t.onTime.add(*out.OnTimeRate, out.Rate)
	}
}

func (l *linkPlanner) summary(tallies []classTally) LinkPlan {
	summary := LinkPlan{
		Name: l.link.Name, Bandwidth: float64(l.link.Bandwidth), OfferedLoad: l.offered,
		Headroom: l.link.Headroom.Share, FloorLoad: l.floorLoad, Classes: []ClassPlan{},
	}
	if l.link.Headroom.Auto {
		summary.Headroom = math.Round(1000*(1-l.budget)) / 1000
	}
	summary.WithinVariance, summary.BetweenVariance = priority.Variances(l.values, l.classes)
	var numbers optionals
	for class, t := range tallies {
		if t.Subscriptions == 0 {
			continue
		}
		t.Priority, t.SuccessRate, t.OnTimeRate = class, t.success.value(), numbers.of(t.onTime.value())
		t.DelayMS, t.BatchedDelayMS = numbers.milliseconds(t.delay.value()), numbers.milliseconds(t.batchedDelay.value())
		summary.Load += t.Load
		summary.Classes = append(summary.Classes, t.ClassPlan)
	}
	return summary
}
