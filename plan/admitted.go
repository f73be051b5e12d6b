package plan

import (
	"github.com/priodex/priodex/queueing"
)

// admittedTraffic is the traffic that a link carries under its decision, topic by topic and class by class.
type admittedTraffic struct {
	*allocation
	// served is, by class, the share that does not overflow the buffer. saturated marks the classes that fill it.
	served    []float64
	saturated []bool
	cells     []cell
	rows      []int32
	// shared is set when some publication crosses the link more than once.
	// batched is set when, besides, its copies are taken to arrive at once.
	shared, batched bool
	// alone models independent arrivals, and together batched ones.
	alone, together []queueing.Class
	// work is all that it carries, and burst the most packets that arrive at once, under the policy's arrivals.
	work                            queueing.Work
	packetRate, burst, periodicLoad float64
}

// cell is the copies of one filter's events in one class.
type cell struct {
	copies queueing.Copies
	// subscriptions counts those that are not shed entirely.
	subscriptions float64
	// ahead and aheadSquare are sums, weighted as traffic is, of the work of its
	// own batch that a copy waits for. They include half of the copy itself.
	ahead, aheadSquare float64
}

func (a *allocation) admitted() *admittedTraffic {
	classes := a.link.Priorities
	c := &admittedTraffic{allocation: a, served: make([]float64, classes), saturated: make([]bool, classes)}
	c.cells, c.rows = make([]cell, 1, 1+min(a.count, classes*len(a.sources))), make([]int32, classes*len(a.sources))
	loads := make([]queueing.Work, classes)
	a.eachDemand(func(_ *receiver, d *demand) { loads[a.classes[d.flow]].Load += d.load * d.keep(a.kept) })
	var upTo queueing.Work
	for class, work := range loads {
		c.served[class] = work.Served(upTo.Load)
		upTo = upTo.Plus(work, 1)
		c.saturated[class] = upTo.Saturated()
	}

	a.eachDemand(func(r *receiver, d *demand) {
		if !a.mayHaveTraffic(d.filter) {
			return
		}
		share := c.share(r, d)
		d.eachTerm(func(t term) {
			own := c.cellOf(t.filter, a.classes[d.flow])
			if own.copies = own.copies.Plus(queueing.Copy(share), t.sign); share > 0 {
				own.subscriptions += t.sign
			}
		})
	})
	c.eachWildcardCell(func(wide, named *cell) {
		named.copies, named.subscriptions = named.copies.Plus(wide.copies, 1), named.subscriptions+wide.subscriptions
	})
	c.queueUp()
	c.batched = a.policy.Arrivals == ArrivalsBatched && c.shared
	c.eachWildcardCell(func(wide, named *cell) {
		wide.ahead, wide.aheadSquare = wide.ahead+named.ahead, wide.aheadSquare+named.aheadSquare
	})
	return c
}

// share is the part of what the broker has for a subscription that the link sends.
func (c *admittedTraffic) share(r *receiver, d *demand) float64 {
	return r.passage.share * d.passedLoad * d.keep(c.kept) * c.served[c.classes[d.flow]]
}

// row returns, by class, the indexes of a filter's cells. Cell 0 stands for none.
func (c *admittedTraffic) row(id filterID) []int32 {
	classes := c.link.Priorities
	return c.rows[int(c.slots[id]-1)*classes:][:classes]
}

// cellOf returns a cell, which it makes at first use. The pointer lasts until another cell is made.
func (c *admittedTraffic) cellOf(id filterID, class int) *cell {
	at := &c.row(id)[class]
	if *at == 0 {
		*at, c.cells = int32(len(c.cells)), append(c.cells, cell{})
	}
	return &c.cells[*at]
}

// eachWildcardCell pairs each cell of a wildcard with the same class's cell of each topic that it matches.
func (c *admittedTraffic) eachWildcardCell(visit func(wide, named *cell)) {
	for _, s := range c.sources {
		if !c.isWildcard(s.id) {
			continue
		}
		for class, at := range c.row(s.id) {
			for i := 0; at > 0 && i < len(c.matchesOf(s.id)); i++ {
				named := c.cellOf(c.matchesOf(s.id)[i], class)
				visit(&c.cells[at], named)
			}
		}
	}
}

// queueUp feeds every topic to the model, once as independent streams and once as batches.
func (c *admittedTraffic) queueUp() {
	classes := c.link.Priorities + 1 // the last has all the classes above it
	alone, together := queueing.NewLink(classes), queueing.NewLink(classes)
	copies := make([]queueing.Copies, classes)
	batched := c.policy.Arrivals == ArrivalsBatched
	for _, s := range c.sources {
		if !c.isActive(s.id) {
			continue
		}
		service := c.wire.service(&c.Topics[s.id])
		if c.adaptive != nil {
			service.Packets = 1 // the scheduler sends an event whole
		}
		var subscriptions, carried float64
		clear(copies)
		for class, at := range c.row(s.id) {
			if own := &c.cells[at]; own.subscriptions > 0 && own.copies.Mean > 0 {
				copies[class] = own.copies
				subscriptions, carried = subscriptions+own.subscriptions, carried+own.copies.Mean
				alone.Add(class, s.arriving*own.copies.Mean, service)
			}
		}
		c.packetRate += s.packets * carried
		if batched {
			c.burst = max(c.burst, carried*float64(service.Packets))
		}
		if carried > 0 {
			c.burst = max(c.burst, float64(service.Packets))
		}
		if c.Topics[s.id].Periodic {
			c.periodicLoad += s.work.Load * carried
		}
		c.shared = c.shared || subscriptions > 1
		var higher queueing.Copies
		for class, at := range c.row(s.id) {
			if at == 0 {
				continue
			}
			if subscriptions == 1 {
				together.Add(class, s.arriving*copies[class].Mean, service)
			}
			c.cells[at].placeInBatch(higher, copies[class], service, s.delivered)
			higher = higher.Plus(copies[class], 1)
		}
		if subscriptions > 1 {
			together.AddBatches(s.arriving, service, copies)
		}
	}
	if shed := c.shedWork(); shed.Load > 0 && shed.Second > 0 {
		service := queueing.Service{Fixed: shed.Second / shed.Load}
		alone.Add(classes-1, shed.Load/service.Fixed, service)
		together.Add(classes-1, shed.Load/service.Fixed, service)
	}
	c.alone, c.together = alone.Classes(), together.Classes()
	if c.work = c.alone[classes-1].Higher; batched {
		c.work = c.together[classes-1].Higher
	}
}

// shedWork is what the adaptive scheduler sends of the topics that it sheds. It goes behind every class.
func (c *admittedTraffic) shedWork() (work queueing.Work) {
	if c.adaptive != nil {
		c.eachDemand(func(r *receiver, d *demand) {
			work = work.Plus(d.traffic.work, r.passage.share*d.passedLoad*max(0, c.adaptive.sent[d.flow]-c.kept[d.flow]))
		})
	}
	return work
}

// placeInBatch sets the work ahead of a copy: the higher classes' copies, and a random part of its own class's.
func (own *cell) placeInBatch(higher, peers queueing.Copies, service queueing.Service, weight float64) {
	count := higher.Mean + peers.Mean/2
	variance := max(0, higher.Variance) + max(0, peers.Variance)/3 + max(0, peers.Mean*peers.Mean-1)/12
	one := service.Work(1)
	own.ahead, own.aheadSquare = weight*count*one.Load, weight*(count*count+variance)*one.Second
}
