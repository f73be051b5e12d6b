package plan

import (
	"math"

	"github.com/priodex/priodex/queueing"
)

// traffic sums up, for one link, the topics that a filter matches.
type traffic struct {
	// rate is what is published. arriving, packets and work are what the broker has for the link.
	rate, arriving, packets float64
	work                    queueing.Work
	// lookups is Σ λ·n·(n+1), for events of n packets.
	lookups float64
	// published and delivered weigh the topics. They are rates, except that a quiet topic counts as 1.
	published, delivered float64
	// The rest are sums weighted by delivered, of: the service time, that of
	// all packets but the last, and its variance;
	service, lead, serviceVariance float64
	// the number of packets;
	parts float64
	// the time spent outside the link's queue, its square, and its fixed part;
	outside, outsideSquare, fixed float64
	// and 1 behind a saturated stage.
	saturated float64
}

func (t *traffic) add(o *traffic, sign float64) {
	t.rate += sign * o.rate
	t.arriving += sign * o.arriving
	t.packets += sign * o.packets
	t.work = t.work.Plus(o.work, sign)
	t.lookups += sign * o.lookups
	t.published += sign * o.published
	t.delivered += sign * o.delivered
	t.service += sign * o.service
	t.lead += sign * o.lead
	t.serviceVariance += sign * o.serviceVariance
	t.parts += sign * o.parts
	t.outside += sign * o.outside
	t.outsideSquare += sign * o.outsideSquare
	t.fixed += sign * o.fixed
	t.saturated += sign * o.saturated
}

// leastSurvival keeps an event of very many packets on a lossy link from weighing nothing at all.
const leastSurvival = 1e-9

// A topic with no known traffic is ranked as this one is.
var assumedTopic = Topic{Rate: 0.01, Size: 100}

// source is a filter in use on a link.
type source struct {
	traffic
	id filterID
	// groups are a wildcard's, once they have been needed.
	groups []topicGroup
}

// sourceOf returns a filter's entry in the link's table, which it makes at first use.
func (l *linkDemand) sourceOf(id filterID) *source {
	if slot := l.slots[id]; slot > 0 {
		return l.sources[slot-1]
	}
	if len(l.spareSources) == 0 {
		l.spareSources = make([]source, 8+len(l.sources)/2)
	}
	s := &l.spareSources[0]
	l.spareSources, l.sources = l.spareSources[1:], append(l.sources, s)
	s.id, l.slots[id] = id, int32(len(l.sources))
	if l.isWildcard(id) {
		l.eachTopic(id, func(matched filterID) { s.add(&l.sourceOf(matched).traffic, 1) })
	} else {
		s.traffic = l.trafficOf(id)
	}
	return s
}

func (l *linkDemand) trafficOf(id filterID) traffic {
	t, rate, weight := &assumedTopic, 0.0, 1.0
	if id < l.unknown() {
		t = &l.Topics[id]
	}
	if l.isActive(id) {
		rate, weight = t.Rate, t.Rate
	}
	service := l.wire.service(t)
	before := l.upstream.passage(id, t, l.broker)
	whole := before.then(l.wire.propagation(service.Packets))
	outside := whole.delay.Plus(queueing.Time{Mean: service.Mean(), Variance: service.Variance()})
	arriving, n := rate*before.share, float64(service.Packets)
	w := weight * max(whole.share, leastSurvival)
	sum := traffic{
		rate: rate, arriving: arriving, packets: arriving * n, work: service.Work(arriving), lookups: arriving * n * (n + 1),
		published: weight, delivered: w,
		service: w * service.Mean(), lead: w * service.Lead(), serviceVariance: w * service.Variance(), parts: w * n,
		outside: w * outside.Mean, outsideSquare: w * (outside.Mean*outside.Mean + outside.Variance), fixed: w * (whole.fixed + service.Fixed),
	}
	if whole.saturated {
		sum.saturated = w
	}
	return sum
}

// gather finds the traffic of a receiver's subscriptions, and takes it through the broker's queue for that receiver.
func (l *linkDemand) gather(r *receiver) (sending queueing.Work) {
	send := exponential(l.upstream.sendRate(l.broker))
	var arriving float64
	for i := range r.demands {
		d := &r.demands[i]
		whole := &l.sourceOf(d.filter).traffic
		d.traffic = whole
		if d.corrections != nil {
			d.traffic = new(traffic)
			d.eachTerm(func(t term) { d.traffic.add(&l.sourceOf(t.filter).traffic, t.sign) })
		}
		const roundingError = 1e-9
		if d.traffic.delivered <= roundingError*whole.delivered || d.traffic.published <= roundingError*whole.published {
			d.traffic = &l.sourceOf(l.unknown()).traffic
		}
		arriving += d.traffic.arriving
	}
	sending = send.Work(arriving)
	r.passage = throughQueue(sending, send)
	return sending
}

// lookUp takes every receiver's traffic through the switch's lookup, one packet at a time.
func (l *linkDemand) lookUp() (offered queueing.Work) {
	if l.link.LookupRate == 0 {
		return offered
	}
	l.lookupTime = 1 / l.link.LookupRate
	l.eachDemand(func(r *receiver, d *demand) {
		t, s := d.traffic, l.lookupTime
		// The third moment is exact for events of one packet.
		offered = offered.Plus(queueing.Work{Load: t.packets * s, Second: t.lookups * s * s, Third: 3 * t.lookups * s * s * s}, r.passage.share)
	})
	l.lookup = throughQueue(offered, queueing.Service{})
	for i := range l.receivers {
		l.receivers[i].passage = l.receivers[i].passage.then(l.lookup)
	}
	return offered
}

// appraise fills in what the policies need to know about a receiver's subscriptions.
func (l *linkDemand) appraise(r *receiver) {
	bytesPerLoad := float64(l.link.Bandwidth) / 8
	// On the slowest links even the assumed topic would be a large part of the load.
	assumedBytes := min(assumedTopic.Rate*assumedTopic.Size, 1e-4*bytesPerLoad)
	for i := range r.demands {
		d := &r.demands[i]
		if d.on = l; d.MaxRate > 0 {
			l.applyMaxRate(d)
		}
		if d.hop != nil {
			d.hop.passage = l.crossing(d.traffic)
		}
		share, transit := r.passage.share, 0.0
		if d.below != nil {
			onward := d.onward()
			share, transit = share*onward.share, onward.delay.Mean
		}
		d.load = max(0, d.traffic.work.Load) * r.passage.share * d.passedLoad
		d.survival = min(max(d.traffic.delivered/d.traffic.published*share, leastSurvival), 1)
		bytes := d.load * bytesPerLoad
		if bytes < 1e-9 {
			bytes = assumedBytes
		}
		d.density = d.worth / bytes
		l.count, l.offered = l.count+1, l.offered+d.load
		if d.Deadline > 0 {
			d.slack = d.Deadline.Seconds() - l.outside(r, d.traffic).Mean - transit
		}
	}
}

// outside is the time that an event spends anywhere but waiting at the link.
func (l *linkDemand) outside(r *receiver, t *traffic) queueing.Time {
	if r.passage.saturated || t.saturated > 1e-9*t.delivered {
		return queueing.Time{Mean: math.Inf(1)}
	}
	perEvent := 1 / t.delivered
	mean, lookup := max(0, t.outside*perEvent), l.lookupTime*max(0, t.parts*perEvent)
	variance := t.outsideSquare*perEvent - mean*mean
	if variance < 1e-12*mean*mean {
		variance = 0
	}
	return r.passage.delay.Plus(queueing.Time{Mean: mean + lookup, Variance: variance + lookup*l.lookupTime})
}
