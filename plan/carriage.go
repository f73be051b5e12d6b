package plan

import (
	"github.com/priodex/priodex/queueing"
)

// carriage is the traffic that a link carries under its decision, topic by topic and class by class.
type carriage struct {
	*linkPlanner
	// served is, by class, the share that does not overflow the buffer. saturated marks the classes that fill it.
	served    []float64
	saturated []bool
	cells     []cell
	// shared is set when some publication crosses the link more than once.
	shared bool
	// alone models independent arrivals, and together batched ones.
	alone, together []queueing.Class
	work            queueing.Work
	packetRate      float64
	periodicLoad    float64
}

// cell is the copies of one filter's events in one class.
type cell struct {
	class, next int32
	copies      queueing.Copies
	// subscriptions counts those that are not shed entirely.
	subscriptions float64
	// ahead and aheadSquare are sums, weighted as traffic is, of the work of its
	// own batch that a copy waits for. They include half of the copy itself.
	ahead, aheadSquare float64
}

func (l *linkPlanner) carry() *carriage {
	classes := l.link.Priorities
	c := &carriage{linkPlanner: l, served: make([]float64, classes), saturated: make([]bool, classes)}
	c.cells = make([]cell, 1, 1+2*len(l.sources))
	loads := make([]queueing.Work, classes)
	l.eachDemand(func(_ *receiver, d *demand) { loads[l.classes[d.flow]].Load += d.load * d.keep(l.kept) })
	var upTo queueing.Work
	for class, work := range loads {
		c.served[class] = work.Served(upTo.Load)
		upTo = upTo.Plus(work, 1)
		c.saturated[class] = upTo.Saturated()
	}

	l.eachDemand(func(r *receiver, d *demand) {
		if !l.mayHaveTraffic(d.filter) {
			return
		}
		share := c.share(r, d)
		d.eachTerm(func(t term) {
			own := c.cellOf(l.sourceOf(t.filter), l.classes[d.flow])
			if own.copies = own.copies.Plus(queueing.Copy(share), t.sign); share > 0 {
				own.subscriptions += t.sign
			}
		})
	})
	c.eachWildcardCell(func(wide, named *cell) {
		named.copies, named.subscriptions = named.copies.Plus(wide.copies, 1), named.subscriptions+wide.subscriptions
	})
	c.queueUp()
	c.eachWildcardCell(func(wide, named *cell) {
		wide.ahead, wide.aheadSquare = wide.ahead+named.ahead, wide.aheadSquare+named.aheadSquare
	})
	return c
}

// share is the part of what the broker has for a subscription that the link sends.
func (c *carriage) share(r *receiver, d *demand) float64 {
	return r.passage.share * d.keep(c.kept) * c.served[c.classes[d.flow]]
}

// cellOf returns a cell, which it makes at first use. The pointer lasts until another cell is made.
func (c *carriage) cellOf(s *source, class int) *cell {
	for at := s.cells; at > 0; at = c.cells[at].next {
		if int(c.cells[at].class) == class {
			return &c.cells[at]
		}
	}
	c.cells = append(c.cells, cell{class: int32(class), next: s.cells})
	s.cells = int32(len(c.cells) - 1)
	return &c.cells[s.cells]
}

// eachWildcardCell pairs each cell of a wildcard with the same class's cell of each topic that it matches.
func (c *carriage) eachWildcardCell(visit func(wide, named *cell)) {
	for _, s := range c.sources {
		for at := s.cells; at > 0 && c.isWildcard(s.id); at = c.cells[at].next {
			c.eachTopic(s.id, func(id filterID) {
				named := c.cellOf(c.sourceOf(id), int(c.cells[at].class))
				visit(&c.cells[at], named)
			})
		}
	}
}

// queueUp feeds every topic to the model, once as independent streams and once as batches.
func (c *carriage) queueUp() {
	alone, together := queueing.NewLink(c.link.Priorities), queueing.NewLink(c.link.Priorities)
	copies := make([]queueing.Copies, c.link.Priorities)
	for _, s := range c.sources {
		if !c.isActive(s.id) {
			continue
		}
		service := c.wire.service(&c.Topics[s.id])
		var subscriptions, carried float64
		clear(copies)
		for at := s.cells; at > 0; at = c.cells[at].next {
			if own := &c.cells[at]; own.subscriptions > 0 && own.copies.Mean > 0 {
				copies[own.class] = own.copies
				subscriptions, carried = subscriptions+own.subscriptions, carried+own.copies.Mean
				alone.Add(int(own.class), s.arriving*own.copies.Mean, service)
			}
		}
		c.work, c.packetRate = c.work.Plus(s.work, carried), c.packetRate+s.packets*carried
		if c.Topics[s.id].Periodic {
			c.periodicLoad += s.work.Load * carried
		}
		c.shared = c.shared || subscriptions > 1
		for at := s.cells; at > 0; at = c.cells[at].next {
			own := &c.cells[at]
			if subscriptions == 1 {
				together.Add(int(own.class), s.arriving*copies[own.class].Mean, service)
			}
			own.placeInBatch(copies, service, s.delivered)
		}
		if subscriptions > 1 {
			together.AddBatches(s.arriving, service, copies)
		}
	}
	c.alone, c.together = alone.Classes(), together.Classes()
}

// placeInBatch sets the work ahead of a copy: the higher classes' copies, and a random part of its own class's.
func (own *cell) placeInBatch(copies []queueing.Copies, service queueing.Service, weight float64) {
	var higher queueing.Copies
	for _, n := range copies[:own.class] {
		higher = higher.Plus(n, 1)
	}
	peers := copies[own.class]
	count := higher.Mean + peers.Mean/2
	variance := max(0, higher.Variance) + max(0, peers.Variance)/3 + max(0, peers.Mean*peers.Mean-1)/12
	one := service.Work(1)
	own.ahead, own.aheadSquare = weight*count*one.Load, weight*(count*count+variance)*one.Second
}
