package chart

import (
	"math"
	"strconv"

	"gonum.org/v1/plot"
)

// scaleAxis widens an axis to round numbers, and labels them plainly.
func scaleAxis(axis *plot.Axis, log bool) {
	if axis.Min > axis.Max { // nothing was drawn
		axis.Min, axis.Max = 1, 1
	}
	var values []float64
	if log {
		first := math.Floor(math.Log10(axis.Min) - 0.01)
		last := math.Ceil(math.Log10(axis.Max))
		for power := first; power <= last; power++ {
			values = append(values, math.Pow(10, power))
		}
		axis.Scale = plot.LogScale{}
	} else {
		span := axis.Max - axis.Min
		if span <= 1e-9*math.Abs(axis.Max) {
			span = max(1, math.Abs(axis.Max))
			axis.Max += span
		}
		step := math.Pow(10, math.Floor(math.Log10(span/6)))
		for _, factor := range []float64{2, 2.5, 2} {
			if span/step > 7 {
				step *= factor
			}
		}
		for i := math.Floor(axis.Min/step + 1e-9); i <= math.Ceil(axis.Max/step-1e-9); i++ {
			values = append(values, i*step)
		}
	}
	axis.Tick.Marker = ticksAt(values)
	axis.Min, axis.Max = min(axis.Min, values[0]), max(axis.Max, values[len(values)-1])
}

func ticksAt(values []float64) (ticks plot.ConstantTicks) {
	for _, value := range values {
		ticks = append(ticks, plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'g', 8, 64)})
	}
	return ticks
}

// wellSpaced reports whether rising values are short and far enough apart to each have a label.
func wellSpaced(values []float64, log bool) bool {
	position := func(i int) float64 {
		if log {
			return math.Log(values[i])
		}
		return values[i]
	}
	for i, tick := range ticksAt(values) {
		if len(tick.Label) > 5 || i > 0 && position(i)-position(i-1) < (position(len(values)-1)-position(0))/14 {
			return false
		}
	}
	return true
}
