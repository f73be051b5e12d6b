// Package droprate decides what share of each flow to keep so that a link's
// load stays within a budget. A flow's drop rate is 1 minus its kept share.
//
// Every policy keeps everything while the offered load fits the budget, and
// otherwise lands on the budget. Floors come first: if they alone exceed the
// budget, each flow keeps just its floor.
//
// The policies are those of section 4.3 of Bouloukakis et al., "PrioDeX",
// ACM Transactions on Internet of Things 2(3), 2021.
package droprate

import "math"

// Flow is traffic that is shed as one. Its numbers are finite and not negative.
type Flow struct {
	// Load is the offered load, in the unit of the budget.
	Load float64
	// Floor is the least share to keep, from 0 to 1.
	Floor float64
	// Class is the priority, 0 being the highest. [Linear] and [Exponential] read it.
	Class int
	// Weight and Loss give [Optimized] the utility Weight·ln(1 + (1−Loss)·keep).
	Weight, Loss float64
	// Slope, when set, stands for another concave utility: it is the derivative at a kept share.
	Slope func(keep float64) float64
}

// Flat keeps the same share of every flow (Eq. 25).
func Flat(flows []Flow, budget float64) []float64 {
	return byClass(flows, budget, func(_ int, level float64) float64 { return level })
}

// Linear drops min(1, βy) of class y (Eq. 26). If class 0 alone exceeds the
// budget, it drops every other class and thins class 0 evenly.
func Linear(flows []Flow, budget float64) []float64 {
	return byClass(flows, budget, topClassLast(func(class, level float64) float64 { return max(0, 1-(1-level)*class) }))
}

// Exponential keeps β^−y of class y (Eq. 27). If class 0 alone exceeds the
// budget, it drops every other class and thins class 0 evenly.
func Exponential(flows []Flow, budget float64) []float64 {
	return byClass(flows, budget, topClassLast(func(class, level float64) float64 { return math.Pow(level, class) }))
}

// A shape gives a class's kept share. It rises from 0 to 1 as the level does.
type shape func(class int, level float64) float64

// topClassLast spends the lower half of the levels on class 0, and the upper half on the others.
func topClassLast(others func(class, level float64) float64) shape {
	return func(class int, level float64) float64 {
		if class == 0 {
			return min(1, 2*level)
		}
		return others(float64(class), max(0, 2*level-1))
	}
}

// byClass bisects for the highest level that fits the budget.
func byClass(flows []Flow, budget float64, keep shape) []float64 {
	var free []float64 // by class, the load of the flows with no floor
	var floored []Flow
	for _, flow := range flows {
		for flow.Class >= len(free) {
			free = append(free, 0)
		}
		if flow.Floor > 0 {
			floored = append(floored, flow)
		} else {
			free[flow.Class] += flow.Load
		}
	}
	shares := make([]float64, len(free))
	loadAt := func(level float64) (load float64) {
		for class := range shares {
			shares[class] = keep(class, level)
			load += shares[class] * free[class]
		}
		for i := range floored {
			load += floored[i].Load * max(floored[i].Floor, shares[floored[i].Class])
		}
		return load
	}
	if loadAt(1) > budget {
		fits, exceeds := 0.0, 1.0
		for range 64 {
			if level := (fits + exceeds) / 2; loadAt(level) <= budget {
				fits = level
			} else {
				exceeds = level
			}
		}
		loadAt(fits)
	}
	kept := make([]float64, len(flows))
	for i := range flows {
		kept[i] = max(flows[i].Floor, shares[flows[i].Class])
	}
	return kept
}
