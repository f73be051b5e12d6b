package estimate

import "time"

// Plans rank topics by worth per byte, so a quiet alarm that bursts would lose
// its class just when it matters. Such a burst is kept from the planner: the
// topic stays where it is, and strict priority makes room for it.
const (
	// A topic is quiet while it is planned at under this share of each link.
	quietLoad = 0.02
	// It is valuable when somebody weighs it this many times the link's mean byte.
	valuableRatio = 1.5
	// A burst is at least burstEvents, at burstRatio times the planned rate.
	burstEvents, burstRatio = 5, 5
	// After burstLimit it is no burst but the new rate.
	burstLimit = 3 * time.Second
	// All bursts together may take burstCredit seconds of link time at once,
	// and burstShare of the time in the long run.
	burstCredit, burstShare = 1, 0.02
)

// allowance is the link time, in seconds, that bursts have taken and not paid back.
type allowance struct{ debt float64 }

func (a *allowance) spend(seconds float64)  { a.debt = min(a.debt+seconds, 2*burstCredit) }
func (a *allowance) refill(seconds float64) { a.debt = max(0, a.debt-max(0, seconds)*burstShare) }

// linkTime is how long the traffic in w occupies the link where it weighs most.
func (t *traffic) linkTime(m *meter, w tally) float64 {
	seconds := 0.0
	for _, s := range m.streams {
		for load, use := range s.uses {
			seconds = max(seconds, use.copies*load.seconds(w.events, w.bytes))
		}
	}
	return seconds
}

// beginBurst reports whether w shows a burst to let through, and notes it if so.
func (t *traffic) beginBurst(now time.Time, m *meter, w tally) bool {
	if w.rate() < burstRatio*m.figure.Rate || w.count() < burstEvents || m.misfit(w, m.figure.Rate) < proof || !m.valuable() {
		return false
	}
	planned, cost := t.linkTime(m, tally{events: m.figure.Rate, bytes: m.figure.Rate * m.figure.Size}), t.linkTime(m, w)
	if planned > quietLoad || t.bursts.debt+cost > burstCredit {
		return false
	}
	t.bursts.spend(cost)
	m.burstEnds, m.burstTail = now.Add(burstLimit), 0
	return true
}

func (t *traffic) countBurst(now time.Time, m *meter, sample tally) {
	t.bursts.spend(t.linkTime(m, sample))
	if m.burstEnds.Sub(now) < time.Second {
		m.burstTail += sample.events
	}
}

// followBurst ends a burst that has had its time or its credit.
func (t *traffic) followBurst(now time.Time, m *meter) {
	switch {
	case t.bursts.debt > burstCredit:
		m.adopt(m.windows[1])
	case now.Before(m.burstEnds):
	case m.burstTail > 2+2*m.figure.Rate:
		m.adopt(m.windows[1])
	default:
		m.clear()
	}
}

func (m *meter) valuable() bool {
	for _, s := range m.streams {
		for load, use := range s.uses {
			if load.meanWeight > 0 && use.weight >= valuableRatio*load.meanWeight {
				return true
			}
		}
	}
	return false
}
