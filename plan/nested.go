package plan

import (
	"math"
	"slices"

	"github.com/priodex/priodex/queueing"
)

// Links with a common ancestor are planned as one. The outermost has the demands
// of all their subscribers, so classes mean the same everywhere. Each inner link
// has a copy of the demands that cross it, measured by its own bandwidth.

// behind lists the subscribers of a link, and then those of each child.
func (n *network) behind(index int) []receiver {
	all := slices.Clip(n.receivers[index])
	for _, child := range n.children[index] {
		all = append(all, n.behind(child)...)
	}
	return all
}

// nest adds the links inside parent to l.inner, each after those inside it.
func (l *linkDemand) nest(parent *linkDemand) {
	rest := parent.receivers[len(l.network.receivers[parent.index]):]
	for _, index := range l.children[parent.index] {
		child := l.newLinkDemand(index)
		child.receivers = slices.Clone(child.receivers)
		for i := range child.receivers {
			r := &child.receivers[i]
			r.demands = slices.Clone(r.demands)
			for j := range r.demands {
				rest[i].demands[j].below = &r.demands[j]
				r.demands[j].below, r.demands[j].hop = nil, new(hop)
			}
		}
		rest = rest[len(child.receivers):]
		l.nest(child)
		child.order, l.inner = len(l.inner), append(l.inner, child)
	}
}

// hop is what an inner link does to a subscription's events.
type hop struct {
	// passage leaves out the link's queue, which is known only after allocation.
	passage
	wait queueing.Time
	// served is the share that does not overflow the link's buffer, and full is set if that fills.
	served float64
	full   bool
}

// crossing is the passage of some traffic over the link, with no wait in its queue.
func (l *linkDemand) crossing(t *traffic) passage {
	perEvent := 1 / t.delivered
	packets := max(1, t.parts*perEvent)
	sending := passage{share: math.Pow(1-l.link.Loss, packets), fixed: l.link.Delay.Seconds()}
	sending.delay = queueing.Time{
		Mean:     sending.fixed + max(0, t.service*perEvent) + packets*l.lookupTime,
		Variance: max(0, t.serviceVariance*perEvent) + packets*l.lookupTime*l.lookupTime,
	}
	if l.lookup.saturated {
		sending.delay.Mean = math.Inf(1)
	}
	return l.lookup.then(sending)
}

// onward joins the hops over the inner links that a demand crosses.
func (d *demand) onward() hop {
	sum := hop{passage: freePassage, served: 1}
	for v := d.below; v != nil; v = v.below {
		sum = hop{sum.then(v.hop.passage), sum.wait.Plus(v.hop.wait), sum.served * v.hop.served, sum.full || v.hop.full}
	}
	return sum
}

// queueInside works out the waits on the inner links, and returns the traffic of each.
func (a *allocation) queueInside() []*admittedTraffic {
	if len(a.inner) == 0 {
		return nil
	}
	a.eachDemand(func(_ *receiver, d *demand) {
		for v := d.below; v != nil; v = v.below {
			v.flow, v.reliable = d.flow, d.reliable
		}
	})
	a.release()
	defer a.claim()
	inside := make([]*admittedTraffic, len(a.inner))
	for i, l := range a.inner {
		view := *a
		view.linkDemand = l
		l.claim()
		c := view.admitted()
		l.eachDemand(func(r *receiver, d *demand) {
			class := a.classes[d.flow]
			d.hop.served, d.hop.full = c.served[class], c.saturated[class]
			d.hop.wait = c.class(d, c.batched).Wait.Plus(c.behindOwn(r, d, c.batched).Time)
		})
		l.release()
		inside[i] = c
	}
	return inside
}
