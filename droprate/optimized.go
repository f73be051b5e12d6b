package droprate

import "math"

// Optimized keeps the shares that give the most summed utility (Eq. 28).
//
// At the optimum, every flow that is partly kept needs the same load for its
// last unit of utility. That level is the inverse of the price of load. The
// search halves a bracket around it, and sums up each flow as soon as the
// bracket holds none of its breakpoints, so it takes linear time. A flow with
// no load is kept whole.
func Optimized(flows []Flow, budget float64) []float64 {
	kept := make([]float64, len(flows))
	var offered float64
	for i := range flows {
		kept[i] = 1
		offered += flows[i].Load
	}
	if offered <= budget {
		return kept
	}

	s := newSearch(flows)
	for s.high > s.low*(1+tolerance) && len(s.ramps)+len(s.curves) > 0 {
		level := math.Sqrt(s.low) * math.Sqrt(s.high)
		s.narrow(level, s.loadAt(level) <= budget)
	}

	// Every flow moves the same part of the way across the bracket, which lands on the budget exactly.
	var span float64
	s.eachRange(flows, func(i int, least, most float64) {
		budget, span = budget-flows[i].Load*least, span+flows[i].Load*(most-least)
	})
	part := 0.0
	if span > 0 {
		part = min(max(budget/span, 0), 1)
	}
	s.eachRange(flows, func(i int, least, most float64) { kept[i] = min(1, least+part*(most-least)) })
	return kept
}

// tolerance is the relative width at which a bracket counts as closed.
const tolerance = 1e-7

type search struct {
	// low and high bracket the level.
	low, high float64
	// ramps and curves are the flows still open. The others' load is slope·level + base.
	ramps       []ramp
	curves      []*curve
	slope, base float64
	// all lists the curves in the order of their flows.
	all []curve
}

// ramp is a flow with a log utility. Its load is slope·level − offset, held between least and most.
type ramp struct{ slope, offset, least, most float64 }

func (f *Flow) ramp() ramp { return ramp{f.Weight, f.Load / (1 - f.Loss), f.Load * f.Floor, f.Load} }

func (r *ramp) at(level float64) float64 { return r.slope*level - r.offset }

func (f *Flow) isFree() bool { return f.Load > 0 && f.Floor < 1 }

func newSearch(flows []Flow) *search {
	s := &search{ramps: make([]ramp, 0, len(flows))}
	cheap, dear := math.MaxFloat64, 1e-150
	for i := range flows {
		f := &flows[i]
		if !f.isFree() {
			s.base += f.Load
			continue
		}
		first, last := f.bid(f.Floor), f.bid(1)
		if first > dear {
			dear = first
		}
		if last < cheap {
			cheap = last
		}
		if f.Slope == nil {
			s.ramps = append(s.ramps, f.ramp())
		} else {
			s.all = append(s.all, curve{Flow: f, least: offer{f.Floor, first}, most: offer{1, last}})
		}
	}
	for i := range s.all {
		s.curves = append(s.curves, &s.all[i])
	}
	// A curve that ends level bids 0, which a bracket of ratios cannot hold.
	s.low, s.high = 0.5/dear, 2/max(cheap, dear*1e-60)
	return s
}

// loadAt returns the load at a level. On the way it closes the ramps that are straight across the bracket.
func (s *search) loadAt(level float64) (load float64) {
	open := s.ramps[:0]
	for _, r := range s.ramps {
		switch low, high := r.at(s.low), r.at(s.high); {
		case high <= r.least:
			s.base += r.least
		case low >= r.most:
			s.base += r.most
		case low >= r.least && high <= r.most:
			s.slope, s.base = s.slope+r.slope, s.base-r.offset
		default:
			open = append(open, r)
			load += min(max(r.at(level), r.least), r.most)
		}
	}
	s.ramps = open
	for _, c := range s.curves {
		c.trial = c.offerAt(1 / level)
		load += c.Load * c.trial.share
	}
	return load + s.slope*level + s.base
}

// narrow makes the level just tried an end of the bracket.
func (s *search) narrow(level float64, fits bool) {
	if fits {
		s.low = level
	} else {
		s.high = level
	}
	open := s.curves[:0]
	for _, c := range s.curves {
		if fits {
			c.least = c.trial
		} else {
			c.most = c.trial
		}
		if c.least.share < c.most.share {
			open = append(open, c)
		} else {
			s.base += c.Load * c.least.share
		}
	}
	s.curves = open
}

// eachRange visits each free flow with its kept shares at the two ends of the bracket.
func (s *search) eachRange(flows []Flow, visit func(i int, least, most float64)) {
	curves := s.all
	for i := range flows {
		switch f := &flows[i]; {
		case !f.isFree():
			visit(i, 1, 1)
		case f.Slope != nil:
			visit(i, curves[0].least.share, curves[0].most.share)
			curves = curves[1:]
		default:
			scale, offset := f.Weight/f.Load, 1/(1-f.Loss)
			visit(i, min(max(scale*s.low-offset, f.Floor), 1), min(max(scale*s.high-offset, f.Floor), 1))
		}
	}
}
