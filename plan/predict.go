package plan

import "math"

// predict writes what the allocation gives each subscription, class and link into the plan.
func (a *allocation) predict(p *Plan) {
	inside := a.queueInside()
	f := prediction{admittedTraffic: a.admitted(), plan: p, numbers: make(optionals, 0, a.count), reasonCache: newReasonCache(a.link.Priorities)}
	for range len(inside) + 1 {
		f.tallies = append(f.tallies, make([]classTally, a.link.Priorities))
	}
	for i := range a.receivers {
		r := &a.receivers[i]
		for j := range r.demands {
			f.forecast(r, &r.demands[j], &p.Subscriptions[r.first+j])
		}
	}
	if a.isManaged() {
		for _, c := range append(inside, f.admittedTraffic) {
			p.Links[c.index] = c.summary(f.tallies[c.order])
			c.warn(p, &p.Links[c.index])
		}
	}
	f.shortfalls.warn(p, a.link.Name)
}

// prediction works out what an allocation gives each subscription.
type prediction struct {
	*admittedTraffic
	plan    *Plan
	numbers optionals
	// tallies are indexed by a link's order, and then by class.
	tallies     [][]classTally
	reasonCache reasonCache
	shortfalls  shortfalls
}

// forecast fills in one subscription's outcome, and adds it to the totals.
func (f *prediction) forecast(r *receiver, d *demand, out *Outcome) {
	sent := f.assign(r, d, out)
	got, delay, ifBatched := f.inClass(r, d)
	switch d.delivery() {
	case DeliveryLatest:
		out.StalenessMS = f.numbers.milliseconds(f.staleness(d, got))
	case DeliveryAll:
		var events float64
		events, out.BacklogGrowth = f.backlog(d, got)
		out.Backlog = f.numbers.of(events)
	}
	// Floors and reasons are about the link's share, whatever expires or is replaced.
	out.SuccessRate = got.success
	if f.adaptive != nil {
		out.SuccessRate *= f.adaptive.leastShare(d)
		got = f.byTopic(d, got)
		delay = got.wait + got.transit
	} else if out.BacklogGrowth > 0 {
		got.punctual, delay = 0, math.Inf(1)
	}
	out.Reason = f.explain(d, out)
	f.shortfalls.note(d, out)

	out.SuccessRate, out.DelayMS = got.success*d.passed, f.numbers.milliseconds(delay)
	delivered := d.utilityAt(got.success)
	onTime := delivered
	if d.hasDeadline {
		share := got.success * got.punctual
		if out.OnTimeRate = f.numbers.of(share * d.passed); share < got.success {
			onTime = d.utilityAt(share)
		}
	}
	f.plan.Utility += onTime
	f.plan.DeliveredUtility += delivered
	f.plan.MaxUtility += d.worth
	for ; d != nil; d = d.below {
		f.tallies[d.on.order][out.Priority].add(d, out, sent, delay, ifBatched)
	}
}

// assign fills in what the enforcers are told, and returns the share of the demand's load that is sent.
func (f *prediction) assign(r *receiver, d *demand, out *Outcome) (sent float64) {
	if f.isManaged() {
		out.Link = f.Links[r.link].Name
	}
	out.Flow, out.Priority, out.DropRate = int(f.flows[d.flow].number), f.classes[d.flow], 1-d.keep(f.kept)
	out.Rate, out.BitRate = d.traffic.rate, d.load*float64(f.link.Bandwidth)
	for v := d.below; v != nil; v = v.below {
		out.BitRate = v.load * float64(v.on.link.Bandwidth)
	}
	if d.hasFloor {
		out.Floor = f.shedding[d.flow].Floor
	}
	if d.reliable || f.adaptive != nil {
		out.QoS = d.QoS
	}
	if f.adaptive == nil {
		return 1 - out.DropRate
	}
	out.DropRate = 1 - f.adaptive.ticketed[d.flow]
	return f.adaptive.sent[d.flow]
}

// inClass returns what a demand gets from waiting in its class, with the delay of
// Eq. 10, and what that would be for batches. Under [DropAdaptive] it is for a topic that is sent whole.
func (f *prediction) inClass(r *receiver, d *demand) (got service, delay, ifBatched float64) {
	class, keep, onward := f.classes[d.flow], d.keep(f.kept), d.onward()
	if f.adaptive != nil {
		keep = 1
	}
	outside, own := f.outside(r, d.traffic), f.behindOwn(r, d, f.batched)
	wait := f.class(d, f.batched).Wait.Mean
	got = service{success: keep * f.served[class] * d.survival * onward.served, wait: wait + own.Mean + onward.wait.Mean, transit: outside.Mean + onward.delay.Mean}
	delay, ifBatched = wait+outside.Mean+own.Mean+onward.delay.Mean+onward.wait.Mean, math.Inf(1)
	if f.saturated[class] || onward.full {
		got.wait, delay = math.Inf(1), math.Inf(1)
	} else if f.shared && !f.batched && len(f.inner) == 0 && f.adaptive == nil {
		ifBatched = f.class(d, true).Wait.Mean + outside.Mean + f.behindOwn(r, d, true).Mean
	}
	if d.hasDeadline && got.success > 0 && !onward.full {
		got.punctual = f.punctuality(r, d, outside, own)
	}
	return got, delay, ifBatched
}
