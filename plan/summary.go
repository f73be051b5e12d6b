package plan

import (
	"math"

	"github.com/priodex/priodex/priority"
)

// optionals hands out pointers to numbers, many from one allocation.
type optionals []float64

// of returns nil for a number that is not finite.
func (o *optionals) of(number float64) *float64 {
	if math.IsInf(number, 0) || math.IsNaN(number) {
		return nil
	}
	if len(*o) == cap(*o) {
		*o = make(optionals, 0, max(8, cap(*o)/2))
	}
	*o = append(*o, number)
	return &(*o)[len(*o)-1]
}

func (o *optionals) milliseconds(seconds float64) *float64 {
	const instant = 1e-18
	if seconds < instant {
		seconds = 0
	}
	return o.of(1000 * seconds)
}

// mean is a weighted mean that falls back on the plain one when nothing has weight.
type mean struct{ sum, weight, plain, count float64 }

func (m *mean) add(value, weight float64) {
	if weight > 0 {
		m.sum, m.weight = m.sum+value*weight, m.weight+weight
	}
	m.plain, m.count = m.plain+value, m.count+1
}

// value is NaN for a mean of nothing.
func (m *mean) value() float64 {
	if m.weight > 0 {
		return m.sum / m.weight
	}
	return m.plain / m.count
}

type classTally struct {
	ClassPlan
	success, onTime, delay, batchedDelay mean
}

func (t *classTally) add(d *demand, out *Outcome, sent, delay, batchedDelay float64) {
	t.Subscriptions++
	t.OfferedLoad += d.load
	t.Load += d.load * sent
	t.success.add(out.SuccessRate, out.Rate)
	t.delay.add(delay, out.Rate*out.SuccessRate)
	t.batchedDelay.add(batchedDelay, out.Rate*out.SuccessRate)
	if out.OnTimeRate != nil {
		t.onTime.add(*out.OnTimeRate, out.Rate)
	}
}

func (a *allocation) summary(tallies []classTally) LinkPlan {
	summary := LinkPlan{
		Name: a.link.Name, Parent: a.link.Parent, Bandwidth: float64(a.link.Bandwidth), OfferedLoad: a.offered,
		Headroom: a.link.Headroom.Share, FloorLoad: a.floorLoad, Classes: []ClassPlan{},
	}
	if a.link.Headroom.Auto {
		summary.Headroom = math.Round(1000*(1-a.budget)) / 1000
	}
	first, end := len(a.flows), 0 // a link's flows lie together
	a.eachDemand(func(_ *receiver, d *demand) { first, end = min(first, int(d.flow)), max(end, int(d.flow)+1) })
	if first < end {
		summary.WithinVariance, summary.BetweenVariance = priority.Variances(a.values[first:end], a.classes[first:end])
	}
	var numbers optionals
	for class, t := range tallies {
		if t.Subscriptions == 0 {
			continue
		}
		t.Priority, t.SuccessRate, t.OnTimeRate = class, t.success.value(), numbers.of(t.onTime.value())
		t.DelayMS, t.BatchedDelayMS = numbers.milliseconds(t.delay.value()), numbers.milliseconds(t.batchedDelay.value())
		summary.Load += t.Load
		summary.Classes = append(summary.Classes, t.ClassPlan)
	}
	return summary
}
