package plan

import (
	"cmp"
	"fmt"
	"math"
)

// Utility is a concave, rising function of the delivered share x, worth 0 at x = 0.
//
//	log         Weight · ln(1+x)
//	linear      Weight · x
//	alpha-fair  Weight · ((1+x)^(1−Alpha) − 1) / (1−Alpha)
//	piecewise   Weight · straight lines from (0, 0) through Points, level after the last
type Utility struct {
	// Kind is "log" (the default), "linear", "alpha-fair" or "piecewise".
	Kind string `json:"kind,omitempty"`
	// Weight scales the curve. Left at 0, it is 1.
	Weight float64 `json:"weight,omitempty" zero:"default"`
	// Alpha is the fairness exponent of an alpha-fair curve.
	Alpha float64 `json:"alpha,omitempty"`
	// Points are the [share, value] corners of a piecewise-linear curve.
	Points [][2]float64 `json:"points,omitempty"`
}

const (
	kindLog       = "log"
	kindLinear    = "linear"
	kindAlphaFair = "alpha-fair"
	kindPiecewise = "piecewise"
)

// Value returns what a delivered share is worth. The curve must be valid.
func (u Utility) Value(share float64) float64 {
	weight := u.weight()
	switch {
	case u.isLog():
		return weight * math.Log1p(share)
	case u.Kind == kindLinear:
		return weight * share
	case u.Kind == kindAlphaFair:
		return weight * math.Expm1((1-u.Alpha)*math.Log1p(share)) / (1 - u.Alpha)
	}
	corner, slope := u.segment(share)
	return weight * (corner[1] + slope*(share-corner[0]))
}

// Slope returns what a little more than a delivered share adds, for each unit of share. The curve must be valid.
func (u Utility) Slope(share float64) float64 {
	if u.isLog() {
		return u.weight() / (1 + share)
	}
	return u.slope(share)
}

// slope is the derivative of any curve but a log, taken from the left at a corner.
func (u *Utility) slope(share float64) float64 {
	switch u.Kind {
	case kindLinear:
		return u.weight()
	case kindAlphaFair:
		return u.weight() * math.Exp(-u.Alpha*math.Log(1+share))
	}
	_, slope := u.segment(share)
	return u.weight() * slope
}

// segment returns the start and slope of the straight piece that holds share.
func (u *Utility) segment(share float64) (corner [2]float64, slope float64) {
	for _, next := range u.Points {
		if share <= next[0] && next[0] > 0 {
			return corner, (next[1] - corner[1]) / (next[0] - corner[0])
		}
		corner = next
	}
	return corner, 0
}

func (u *Utility) weight() float64 { return cmp.Or(u.Weight, 1) }

func (u *Utility) isLog() bool {
	return u.Kind == "" || u.Kind == kindLog || u.Kind == kindAlphaFair && u.Alpha == 1
}

func (u *Utility) check(c *checker) {
	oneOf(c, "utility.kind", u.Kind, kindLog, kindLinear, kindAlphaFair, kindPiecewise)
	if u.Weight != 0 {
		c.between("utility.weight", u.Weight, minWeight, maxWeight)
	}
	switch {
	case u.Kind != kindAlphaFair && u.Alpha != 0:
		c.fail("utility.alpha", "applies only to the kind alpha-fair")
	case u.Alpha < 0:
		c.fail("utility.alpha", "is %g, and below 0 the curve is not concave", u.Alpha)
	case u.Kind == kindAlphaFair:
		c.between("utility.alpha", u.Alpha, 0, maxAlpha)
	}
	if u.Kind == kindPiecewise {
		if field, problem := checkPoints(u.Points); problem != "" {
			c.fail("utility."+field, "%s", problem)
		}
	} else if len(u.Points) > 0 {
		c.fail("utility.points", "apply only to the kind piecewise")
	}
}

func checkPoints(points [][2]float64) (field, problem string) {
	if len(points) == 0 || len(points) > maxPoints {
		return "points", fmt.Sprintf("a piecewise curve needs 1 to %d [share, value] points, and has %d", maxPoints, len(points))
	}
	const leastStep, rounding = 1e-6, 1e-9
	var last [2]float64
	lastSlope := math.Inf(1)
	for i, point := range points {
		share, value := point[0], point[1]
		slope := (value - last[1]) / (share - last[0])
		switch {
		case i == 0 && share == 0 && value == 0:
			continue
		case i == 0 && share == 0:
			problem = fmt.Sprintf("a share of 0 must be worth 0, not %g", value)
		case !(share >= 0 && share <= 1):
			problem = fmt.Sprintf("the share must be from 0 to 1, not %g", share)
		case share < last[0]+leastStep:
			problem = fmt.Sprintf("shares must rise, but %g follows %g", share, last[0])
		case !(value <= maxWeight):
			problem = fmt.Sprintf("the value must be at most %g, not %g", maxWeight, value)
		case value < last[1]:
			problem = fmt.Sprintf("the value falls from %g to %g, but more events cannot be worth less", last[1], value)
		case slope > lastSlope*(1+rounding):
			problem = fmt.Sprintf("the curve is not concave: its slope rises from %.4g to %.4g at share %g; "+
				"if less than some share is useless, ask for it with min_success", lastSlope, slope, last[0])
		}
		if problem != "" {
			return fmt.Sprintf("points[%d]", i), problem
		}
		last, lastSlope = point, slope
	}
	if last[1] < minWeight {
		return "points", "the curve never rises above 0"
	}
	return "", ""
}
