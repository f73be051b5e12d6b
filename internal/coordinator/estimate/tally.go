package estimate

import "math"

// horizons are the time constants, in seconds, of the windows through which
// traffic is watched. The short ones see a large change at once, and the long
// ones a small change at all.
var horizons = [...]float64{0.1, 0.6, 3, 12, 60}

const (
	windows = len(horizons)
	longest = windows - 1
	// firstSlow is the shortest window that may lower a figure: planning for
	// too much traffic only wastes a little, and a pause is often just a pause.
	firstSlow = 2
)

// step is the time between two samples, with the weight that each window's past keeps across it.
type step struct {
	seconds float64
	keep    [windows]float64
}

func newStep(seconds float64) step {
	s := step{seconds: seconds}
	for i, horizon := range horizons {
		s.keep[i] = math.Exp(-seconds / horizon)
	}
	return s
}

// tally sums traffic, with weights that fade.
type tally struct {
	seconds, events, bytes, squares float64
	// spread sums time by squared weights, on which the variance depends.
	spread float64
}

func (t *tally) add(sample tally, keep float64) {
	t.seconds = t.seconds*keep + sample.seconds
	t.events = t.events*keep + sample.events
	t.bytes = t.bytes*keep + sample.bytes
	t.squares = t.squares*keep + sample.squares
	t.spread = t.spread*keep*keep + sample.spread
}

func (t tally) rate() float64 { return t.events / t.seconds }
func (t tally) size() float64 { return t.bytes / t.events }

func (t tally) sizeCV() float64 {
	if t.bytes == 0 {
		return 0
	}
	return math.Sqrt(max(0, t.squares*t.events/(t.bytes*t.bytes)-1))
}

// span is the length of a plain count that would be as precise as this tally.
func (t tally) span() float64 { return t.seconds * t.seconds / t.spread }

// count is the number of events in such a count.
func (t tally) count() float64 { return t.rate() * t.span() }

// usable reports whether the tally is long enough not to mistake a batch for a rate.
func (t tally) usable() bool { return t.seconds >= 0.04 }

// deviance is the log-likelihood ratio of a Poisson count against its expected
// value. It is about z²/2, but stays right for counts of a few events.
func deviance(count, expected float64) float64 {
	if count < 1e-9 {
		return expected
	}
	return count*math.Log(count/expected) - count + expected
}

// jitter measures how much a rate jumps about between samples. It counts only
// moves that are reversed at once, so a lasting step adds nothing to it.
type jitter struct {
	move, seconds float64 // of the previous sample
	// energy is a fading sum of squared excursions of the count: Poisson
	// traffic gives a little under one for each event.
	energy float64
}

func (j *jitter) add(move float64, elapsed step) {
	j.energy *= elapsed.keep[longest]
	if move*j.move < 0 {
		excursion := min(math.Abs(move), math.Abs(j.move)) * j.seconds
		j.energy += excursion * excursion
	}
	j.move, j.seconds = move, elapsed.seconds
}
