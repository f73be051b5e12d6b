package plan

import (
	"math"

	"github.com/priodex/priodex/queueing"
)

func (c *admittedTraffic) class(d *demand, batched bool) *queueing.Class {
	if batched {
		return &c.together[c.classes[d.flow]]
	}
	return &c.alone[c.classes[d.flow]]
}

// ownWait is what an event waits because of its own publication: for the
// copies ahead of it, and for higher classes that go between them or its packets.
type ownWait struct {
	queueing.Time
	// served is the part that the copies themselves take.
	served queueing.Time
}

func (c *admittedTraffic) behindOwn(r *receiver, d *demand, batched bool) (wait ownWait) {
	t := d.traffic
	if !batched && t.lead <= 0 || t.service <= 0 {
		return wait
	}
	perEvent := 1 / t.delivered
	lead, service, spread := max(0, t.lead*perEvent), t.service*perEvent, max(0, t.serviceVariance/t.service)
	if c.adaptive != nil {
		lead = 0
	}
	if batched && t.rate > 0 {
		var sum, square float64
		d.eachTerm(func(term term) {
			own := c.cellOf(term.filter, c.classes[d.flow])
			sum, square = sum+term.sign*own.ahead, square+term.sign*own.aheadSquare
		})
		mean := sum * perEvent
		if others := mean - c.share(r, d)*service/2; others > 1e-9*service {
			variance := square*perEvent - mean*mean - (mean*mean-others*others)*spread/service
			wait.served = queueing.Time{Mean: others, Variance: max(0, variance)}
		}
	}
	if lead+wait.served.Mean > 0 {
		wait.Time = c.class(d, batched).Higher.Stretch(wait.served.Plus(queueing.Time{Mean: lead}))
		wait.Mean -= lead // sending its own packets is counted with the time outside the queue
		// All copies of a publication are as large as each other, so this wait and its own service vary together.
		if spread > 0 {
			wait.Variance += 2 * wait.Mean * spread
		}
	}
	return wait
}

// fewTopics is the most topics of a wildcard whose punctuality is worked out one by one.
const fewTopics = 8

// punctuality is the share of a subscription's delivered events that meets its deadline.
func (f *prediction) punctuality(r *receiver, d *demand, outside queueing.Time, own ownWait) float64 {
	class := f.class(d, f.batched)
	switch {
	case f.saturated[f.classes[d.flow]]:
		if f.fullBufferWait(class) < d.slack {
			return 1
		}
		return 0
	case f.isWildcard(d.filter) && d.traffic.rate > 0 && len(f.matchesOf(d.filter)) <= fewTopics:
		var share float64
		d.eachTerm(func(t term) {
			f.eachTopic(t.filter, func(id filterID) {
				part := *d
				part.filter, part.corrections, part.traffic = id, nil, &f.sourceOf(id).traffic
				share += t.sign * part.traffic.delivered * f.punctuality(r, &part, f.outside(r, part.traffic), f.behindOwn(r, &part, f.batched))
			})
		})
		return min(max(share/d.traffic.delivered, 0), 1)
	}
	onward := d.onward()
	rest := outside.Plus(own.Time).Plus(onward.delay).Plus(onward.wait)
	if math.IsInf(rest.Mean, 1) {
		return 0
	}
	// The rest of the delay is taken as a gamma distribution above the least that it can be.
	fixed := max(d.traffic.fixed/d.traffic.delivered, nearLeast(outside)) + nearLeast(own.served) + nearLeast(onward.delay)
	fixed = min(fixed, rest.Mean)
	rest.Mean -= fixed
	return min(1, class.Within(d.Deadline.Seconds()-fixed, rest))
}

// nearLeast is where a uniform distribution with the mean and variance of t starts.
func nearLeast(t queueing.Time) float64 { return max(0, t.Mean-math.Sqrt(3*t.Variance)) }

// fullBufferWait is how long a saturated class takes to work off a full buffer.
func (c *admittedTraffic) fullBufferWait(class *queueing.Class) float64 {
	if class.Higher.Saturated() || c.packetRate <= 0 {
		return math.Inf(1)
	}
	return float64(c.link.Buffer) / c.packetRate / (1 - class.Higher.Load)
}
