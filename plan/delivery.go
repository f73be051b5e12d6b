package plan

import "math"

// delivery is the way in which a demand's events wait. A QoS that was refused does not count.
func (d *demand) delivery() Delivery {
	if !d.reliable && d.on.Policy.Drop != DropAdaptive {
		if d.Delivery == DeliveryAll {
			return DeliverySample
		}
		return d.Delivery.At(0)
	}
	return d.Delivery.At(d.QoS)
}

// wantsAll reports whether a subscription asks that no ticket shed it.
func (s *Subscription) wantsAll() bool { return s.QoS > 0 || s.Delivery == DeliveryAll }

// service is what a subscription gets, of the events that its max_rate lets through.
type service struct {
	// success is the share that arrives, and punctual the part of that which is on time.
	success, punctual float64
	// wait is the mean time in the links' queues, and transit the rest of the delay.
	wait, transit float64
}

// eachQueue visits a demand's groups of topics, with the share that the plan sends of each.
func (f *prediction) eachQueue(d *demand, visit func(queueGroup)) {
	if f.adaptive == nil {
		f.eachGroup(d, func(g topicGroup) { visit(queueGroup{topicGroup: g, share: d.keep(f.kept)}) })
		return
	}
	for _, q := range f.adaptive.queuesOf(d) {
		visit(q)
	}
}

// byTopic returns what the adaptive scheduler gives a demand, from what its class gives a topic that is sent whole.
func (f *prediction) byTopic(d *demand, whole service) service {
	var success, punctual, wait mean
	f.eachQueue(d, func(q queueGroup) {
		got, passed := d.serve(q, whole), q.passed(d.MaxRate)
		success.add(got.success, q.delivered*passed)
		punctual.add(got.punctual, q.delivered*passed*got.success)
		wait.add(got.wait, q.delivered*passed*got.success)
	})
	if success.count == 0 {
		return whole
	}
	return service{success.value(), punctual.value(), wait.value(), whole.transit}
}

// serve returns what one group of topics gets.
func (d *demand) serve(q queueGroup, whole service) service {
	got, rate, share := whole, q.rate/q.count, q.share*q.passed(d.MaxRate)
	got.success *= q.share
	inClass, delivery := q.isWhole() && share == q.share, d.delivery()
	expires := delivery == DeliverySample && d.slack > 0
	switch {
	case inClass && delivery == DeliveryLatest:
		got.success /= 1 + rate*whole.wait // a newer value overtakes one that waits
		got.wait = newestAge(rate, whole.wait)
	case inClass && expires:
		got.success, got.punctual, got.wait = got.success*whole.punctual, 1, min(whole.wait, d.slack)
	case inClass:
	case delivery == DeliveryAll:
		got.punctual, got.wait = 0, math.Inf(1)
	default:
		got.wait, got.punctual = newestAge(rate, heldFor(rate, share)), 0
		if delivery == DeliverySample && d.MaxRate == 0 {
			got.wait = max(got.wait, freshFor)
		}
		if expires {
			got.wait, got.punctual = min(got.wait, d.slack), 1
		} else if d.slack > 0 {
			got.punctual = -math.Expm1(-d.slack / got.wait)
		}
	}
	return got
}

// newestAge is the mean age of a topic's newest event, some time after an event arrived.
func newestAge(rate, after float64) float64 { return -math.Expm1(-rate*after) / rate }

// staleness is how long the subscriber's value has been out of date, as a mean over time and then over topics.
//
// A value that is held for a time h and then takes d to arrive adds (h+d)²/2 to
// the integral, less what passed while the value before it was still on its way.
func (f *prediction) staleness(d *demand, whole service) float64 {
	var stale mean
	f.eachQueue(d, func(q queueGroup) {
		rate, transit := q.rate/q.count, whole.transit
		held := heldFor(rate, q.share*q.passed(d.MaxRate))
		if q.isWhole() || f.adaptive == nil {
			held = max(held, whole.wait)
		}
		// The mean square of what is left of the transit when the next event comes.
		x := rate * transit
		overlap := transit * transit * x / 3
		if x > 1e-3 {
			overlap = transit * transit * (1 - 2/x - 2*math.Expm1(-x)/(x*x))
		}
		stale.add(((held+transit)*(held+transit)-overlap)/(2*(held+1/rate)), q.count)
	})
	if stale.count == 0 {
		return 0
	}
	return stale.value()
}

// backlog returns the events that wait, by Little's law, and how many more a second come than are sent.
func (f *prediction) backlog(d *demand, whole service) (events, growth float64) {
	if f.adaptive != nil || d.MaxRate > 0 {
		f.eachQueue(d, func(q queueGroup) {
			if passed := q.passed(d.MaxRate); !q.isWhole() || passed < 1 {
				growth += q.rate * (1 - q.share*passed)
			}
		})
	}
	if growth > 0 || math.IsInf(whole.wait, 1) {
		return maxBacklog, growth
	}
	return min(maxBacklog, max(0, d.traffic.arriving)*whole.wait), 0
}
