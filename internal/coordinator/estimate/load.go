package estimate

import (
	"math"
	"time"

	"github.com/priodex/priodex/plan"
)

const (
	// linkProof is the number of standard deviations that proves a link off its plan.
	linkProof = 5.5
	// waste is the share of a link that may lie idle while traffic is being shed.
	waste = 0.05
	// scaledBasis is the measuring time that a figure scaled with its link's is taken to be worth.
	scaledBasis = 20
)

// linkLoad watches the sum of a link's topics, for changes that are too small
// to prove topic by topic and yet matter together.
type linkLoad struct {
	plan     plan.LinkPlan
	overhead float64
	members  []member
	// meanWeight is the worth of the link's average offered byte, and offered its divisor.
	meanWeight, offered float64

	// jitter catches publishers that act in step, and watched is the fading time beside it.
	jitter  jitter
	watched float64
	sampled time.Time
	surged  time.Time
}

// member is a topic, and how many copies of each event the link carries.
type member struct {
	*meter
	copies float64
}

// replanned returns l, which may be nil, emptied for a new plan.
func (l *linkLoad) replanned(p plan.LinkPlan, overhead int) *linkLoad {
	if l == nil {
		l = new(linkLoad)
	}
	l.plan, l.overhead = p, float64(overhead)
	l.members, l.meanWeight, l.offered = l.members[:0], 0, 0
	return l
}

// carry adds one use of a topic. The uses of one topic come one after another.
func (l *linkLoad) carry(m *meter, u use) {
	if share := l.seconds(m.figure.Rate, m.figure.Rate*m.figure.Size); share > 0 {
		l.offered += share
		l.meanWeight += (u.weight - l.meanWeight) * share / l.offered
	}
	if last := len(l.members) - 1; last >= 0 && l.members[last].meter == m {
		l.members[last].copies += u.copies
	} else if u.copies > 0 {
		l.members = append(l.members, member{m, u.copies})
	}
}

// seconds is the time that the link takes to send events with bytes of payload in all.
func (l *linkLoad) seconds(events, bytes float64) float64 {
	return 8 * (bytes + events*l.overhead) / l.plan.Bandwidth
}

// gap compares load in one window with the figures, in shares of the link.
type gap struct {
	planned, excess, variance float64
	// brevity sums the planned load over the time for which it was measured.
	brevity float64
}

func (g *gap) add(other gap) {
	g.planned += other.planned
	g.excess += other.excess
	g.variance += other.variance
	g.brevity += other.brevity
}

func (g gap) beyond(deviations float64) bool {
	return g.excess*g.excess > deviations*deviations*g.variance
}

func (l *linkLoad) gapOf(m member, window int) gap {
	w, f := m.windows[window], m.figure
	if !w.usable() || !m.burstEnds.IsZero() {
		return gap{}
	}
	g := gap{planned: m.copies * l.seconds(f.Rate, f.Rate*f.Size)}
	g.excess = m.copies*l.seconds(w.events, w.bytes)/w.seconds - g.planned
	// Mean squared bytes per second: the larger of seen and planned keeps a few
	// big events, or their absence, from looking like proof.
	seen := (w.squares + l.overhead*(2*w.bytes+l.overhead*w.events)) / w.seconds
	packet, deviation := f.Size+l.overhead, f.Size*f.SizeCV
	squares := max(seen, f.Rate*(packet*packet+deviation*deviation))
	perByte := m.copies * l.seconds(0, 1)
	g.variance = perByte * perByte * squares * m.dispersion() / w.span()
	g.brevity = g.planned / w.span()
	return g
}

// sample adds the topics' latest moves to the jitter, and reports whether there were any.
func (l *linkLoad) sample() bool {
	since, move, seconds := l.sampled, 0.0, 0.0
	for _, m := range l.members {
		if m.sampled.After(since) {
			move += m.copies * l.seconds(m.jitter.move, m.jitter.move*m.figure.Size)
			l.sampled, seconds = m.sampled, m.jitter.seconds
		}
	}
	if seconds == 0 {
		return false
	}
	elapsed := newStep(seconds)
	l.jitter.add(move, elapsed)
	l.watched = l.watched*elapsed.keep[longest] + seconds
	return true
}

// correct changes figures if the link is provably over its budget, or needlessly under it.
func (l *linkLoad) correct(now time.Time) bool {
	if !l.sample() {
		return false
	}
	var gaps [windows]gap
	for _, m := range l.members {
		for i := range gaps {
			gaps[i].add(l.gapOf(m, i))
		}
	}
	room := max(0, 1-l.plan.Headroom-l.plan.Load) + max(0.01, l.plan.Headroom/4)
	shedding := l.plan.OfferedLoad > l.plan.Load+1e-9
	if recent := gaps[1]; l.plan.Load+recent.excess > 1 && recent.beyond(3) {
		l.surged = now
	}
	for i := range gaps {
		g := &gaps[i]
		if g.planned > 0 {
			g.variance = max(g.variance, l.jitter.energy/l.watched*g.brevity/g.planned)
		}
		if (g.excess > room || shedding && i >= firstSlow && g.excess < -waste) && g.beyond(linkProof) {
			// A long window proves a change, but dilutes it with the time before.
			for i > 1 && gaps[i-1].excess/gaps[i].excess > 1 && gaps[i-1].beyond(3) {
				i--
			}
			return l.apportion(i, gaps[i].excess)
		}
	}
	return false
}

// apportion lays a link's excess on the topics that stand out. What they do
// not account for is spread over the rest, since a common factor is known far
// better than any one of their rates.
func (l *linkLoad) apportion(window int, excess float64) (changed bool) {
	var rest gap
	var others []member
	for _, m := range l.members {
		switch g := l.gapOf(m, window); {
		case g.planned == 0 && g.excess == 0:
		case g.excess*excess > 0 && g.beyond(3.5):
			before := m.figure
			m.adopt(m.windows[window])
			changed = changed || m.figure != before
		default:
			rest.add(g)
			others = append(others, m)
		}
	}
	if rest.excess/excess < 0.25 || !rest.beyond(3) || rest.planned == 0 {
		return changed
	}
	for _, m := range others {
		m.figure.Rate = math.Max(quietRate, m.figure.Rate*(1+rest.excess/rest.planned))
		if m.age > horizons[window] {
			m.restart(min(m.basis, scaledBasis))
		}
	}
	return true
}
