package estimate

import (
	"math"
	"time"
)

// delivery compares the events that were due with those that arrived.
type delivery struct{ due, arrived float64 }

func (d *delivery) add(other delivery) { d.due, d.arrived = d.due+other.due, d.arrived+other.arrived }
func (d delivery) share() float64      { return d.arrived / d.due }

// byClass holds deliveries by priority class, the highest first.
type byClass []delivery

func (b *byClass) add(class int, d delivery) {
	for len(*b) <= class {
		*b = append(*b, delivery{})
	}
	(*b)[class].add(d)
}

func (b byClass) total() (sum delivery) {
	for _, d := range b {
		sum.add(d)
	}
	return sum
}

// halves splits the classes where they come nearest to equal traffic. With one
// class, lower is empty.
func (b byClass) halves() (upper, lower delivery) {
	half := b.total().due / 2
	for _, d := range b {
		if upper.due == 0 || lower.due == 0 && upper.due+d.due/2 < half {
			upper.add(d)
		} else {
			lower.add(d)
		}
	}
	return upper, lower
}

// round gathers the evidence for one decision about a link.
type round struct {
	began time.Time
	// notBefore shuts out reports that reach back before a change of rate.
	notBefore time.Time
	classes   byClass
	sent      map[string]*sending
	reporters map[string]owing
	// disturbed is set when the traffic itself overran the plan.
	disturbed bool
}

// owing is what was due to one subscriber over the time that its reports cover.
type owing struct{ bits, seconds float64 }

func newRound(began time.Time) round {
	return round{began: began, sent: map[string]*sending{}, reporters: map[string]owing{}}
}

// accepts reports whether a report that starts at a time belongs to the round.
func (r *round) accepts(began time.Time) bool { return r.sent != nil && !began.Before(r.notBefore) }

// dueRate is the bit/s that the reporters should have received.
func (r *round) dueRate() (rate float64) {
	for _, o := range r.reporters {
		rate += o.bits / o.seconds
	}
	return rate
}

// sending is what one gateway sent, by class.
type sending struct {
	seconds float64
	bytes   []float64
}

func (r *round) countSent(gateway string, bytes []float64, seconds float64) {
	if r.sent == nil {
		return
	}
	s := r.sent[gateway]
	if s == nil {
		s = new(sending)
		r.sent[gateway] = s
	}
	s.seconds += seconds
	for class, n := range bytes {
		if class == len(s.bytes) {
			s.bytes = append(s.bytes, 0)
		}
		s.bytes[class] += n
	}
}

// finding is what a round shows.
type finding struct {
	// sent is in bit/s, and share is the part of it that arrived.
	sent, share float64
	// events is the size of the sample, and arrived how many came, late ones of any class too.
	events, arrived float64
	// skewed says that the lower classes lost more, as in a priority queue that overflows.
	skewed bool
}

// margin is the shortfall from an expected share that chance could explain:
// events in flight at the round's edges, and the luck of the radio.
func (f finding) margin(expected float64) float64 {
	return 0.03 + (0.7+3*math.Sqrt(max(0, expected*(1-expected))))/math.Sqrt(f.events)
}

// finding takes the reporters as a sample of each class, and weighs the
// classes by what the gateways sent in them.
func (r *round) finding() (finding, bool) {
	total := r.classes.total()
	if total.due < 10 {
		return finding{}, false
	}
	f := finding{events: total.due, arrived: total.arrived}
	for _, s := range r.sent {
		for class, bytes := range s.bytes {
			sample := total
			if class < len(r.classes) && r.classes[class].due >= 10 {
				sample = r.classes[class]
			}
			rate := 8 * bytes / s.seconds
			f.sent += rate
			f.share += rate * sample.share()
		}
	}
	if f.sent == 0 {
		return finding{}, false
	}
	f.share /= f.sent
	upper, lower := r.classes.halves()
	f.skewed = lower.due > 0 && upper.share()-lower.share() > 0.1+2*math.Sqrt(1/upper.due+1/lower.due)
	return f, true
}
