package plan

func (c *admittedTraffic) classCause(d *demand) classCause {
	f := &c.flows[d.flow]
	switch {
	case c.adaptive != nil && c.shedding[d.flow].Floor > 0:
		return classByFloor
	case c.adaptive != nil && c.kept[d.flow] < forgiven:
		return classShed
	case c.adaptive != nil:
		return classByWeight
	case c.policy.Priority == PriorityNone:
		return classShared
	case c.policy.Priority == PriorityRandom:
		return classDrawn
	case f.quiet:
		return classQuiet
	case c.policy.Priority == PriorityDeadline && d.hasDeadline && d.slack <= 0 && int(f.tier) == len(c.tiers):
		return classHopeless
	case !c.byDeadline && d.load == 0:
		return classAssumed
	case !c.byDeadline:
		return classByValue
	case d.keep(c.kept) == 0:
		return classShed
	case f.tier < d.tier:
		return classByNeighbour
	case !d.hasDeadline:
		return classNoDeadline
	}
	return classByDeadline
}

func (c *admittedTraffic) rateCause(d *demand, out *Outcome) rateCause {
	keep, floor := d.keep(c.kept), c.shedding[d.flow].Floor
	overloaded, crowded := c.pressure(d)
	switch {
	case c.served[out.Priority] < 1 || d.below != nil && d.onward().served < 1:
		return rateOverflows
	case d.hasFloor && out.SuccessRate < d.MinSuccess-forgiven:
		return rateFloorGaveWay
	case !overloaded && d.passed < 1:
		return rateLimited
	case !overloaded:
		return rateFits
	case c.adaptive != nil:
		return c.adaptive.rateCause(d)
	case c.policy.Drop == DropNone:
		return rateDroppingOff
	case d.reliable && d.QoS == 0:
		return rateAll
	case d.reliable:
		return rateReliable
	case d.QoS > 0 && c.QoSByWorth && c.defaultDrop:
		return rateQoSOutbid
	case d.QoS > 0:
		return rateQoSRefused
	case d.wantsAll():
		return rateAllRefused
	case floor > 0 && keep <= floor+forgiven && d.hasFloor:
		return rateFloor
	case floor > 0 && keep <= floor+forgiven:
		return rateNeighboursFloor
	case keep < forgiven && crowded:
		return rateCrowdedOut
	case c.policy.Drop == DropFlat:
		return rateFlat
	case c.policy.Drop != DropOptimized:
		return rateByClass
	case c.shedding[d.flow].Load == 0:
		return rateFree
	case keep == 1 && d.passed < 1:
		return rateLimited
	case keep == 1:
		return rateWorthIt
	case keep == 0:
		return rateOutbid
	}
	return rateMarginal
}

// pressure reports whether any link that a demand crosses is overloaded, and whether floors fill any.
func (a *allocation) pressure(d *demand) (overloaded, crowded bool) {
	for budget := a.budget; d != nil; d = d.below {
		if d.hop != nil {
			budget = d.on.link.mostBudget()
		}
		overloaded, crowded = overloaded || d.on.offered > budget+forgiven, crowded || d.on.floorLoad >= budget-forgiven
	}
	return overloaded, crowded
}

// rateCause explains the share of a demand that crosses an overloaded link.
func (s *schedule) rateCause(d *demand) rateCause {
	queues := s.queuesOf(d)
	if len(queues) == 0 {
		return rateFree
	}
	cause := queues[0].cause()
	for _, q := range queues {
		if q.cause() != cause {
			cause = rateByTopic
		}
	}
	switch whole := s.sent[d.flow] > 1-1e-6; {
	case whole && d.passed < 1:
		return rateLimited
	case whole && cause == rateByTopic:
		return rateWorthIt
	case whole || cause == rateFloor:
	case d.delivery() == DeliveryAll:
		return rateQueued
	case d.delivery() == DeliveryLatest:
		return rateReplaced
	}
	return cause
}

func (q *queueGroup) cause() rateCause {
	held := q.floor > 0 && q.share <= q.floor+1e-6
	switch {
	case held && (q.raisedBy != rateTopWeight || q.isWhole()):
		return q.raisedBy
	case q.isWhole():
		return rateWorthIt
	case q.share < forgiven:
		return rateStarved
	case held:
		return rateBehindFloors
	}
	return rateMarginal
}
