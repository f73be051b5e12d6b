package plan

import (
	"cmp"
	"math"

	"github.com/priodex/priodex/queueing/sim"
)

// record replaces the plan's predictions by what was measured.
func (n *network) record(p *Plan, simulated sim.Network, result *sim.Result) {
	var numbers optionals
	type classOfLink struct{ link, class int }
	onTime := map[classOfLink]mean{}
	unmeasured := 0
	p.Utility, p.DeliveredUtility = 0, 0
	for i, stats := range result.Subscriptions {
		out, d := &p.Subscriptions[i], &n.demands[i]
		out.Sample = numbers.sample(stats, &out.SuccessRate, &out.DelayMS, out.OnTimeRate)
		if !math.IsNaN(stats.Shed) {
			out.DropRate = stats.Shed
		}
		if stats.Events == 0 && out.Rate > 0 {
			unmeasured++
		}
		n.recordWaiting(d, out, stats, &numbers)
		counted := out.SuccessRate
		if out.OnTimeRate != nil {
			if stats.Events > 0 {
				out.OnTimeRate = numbers.of(stats.OnTime)
			}
			counted = *out.OnTimeRate
			for link := simulated.Subscriptions[i].Link; link >= 0; link = n.parents[link] {
				class := classOfLink{link, out.Priority}
				sum := onTime[class]
				sum.add(counted, float64(stats.Events))
				onTime[class] = sum
			}
		}
		passed := n.passedByMaxRate(d)
		p.Utility += d.utilityAt(min(1, counted/passed))
		p.DeliveredUtility += d.utilityAt(min(1, out.SuccessRate/passed))
	}
	for index := range p.Links {
		link := &p.Links[index]
		link.OfferedLoad, link.Load = 0, 0
		for i := range link.Classes {
			class := &link.Classes[i]
			stats, sum := result.Classes[index][class.Priority], onTime[classOfLink{index, class.Priority}]
			class.Sample = numbers.sample(stats, &class.SuccessRate, &class.DelayMS, class.OnTimeRate)
			class.OnTimeRate = numbers.of(sum.value())
			if result.Seconds > 0 {
				class.OfferedLoad, class.Load = stats.OfferedLoad, stats.Load
			}
			link.OfferedLoad, link.Load = link.OfferedLoad+class.OfferedLoad, link.Load+class.Load
		}
	}
	if unmeasured > 0 {
		p.warn("the run was too short to measure %d of the subscriptions, so their rates are still predictions", unmeasured)
	}
}

// recordWaiting moves a predicted staleness or backlog into the sample, and puts the measured one in its place.
func (n *network) recordWaiting(d *demand, out *Outcome, stats sim.Stats, numbers *optionals) {
	out.Sample.PredictedStalenessMS, out.Sample.PredictedBacklog = out.StalenessMS, out.Backlog
	if out.StalenessMS = nil; d.Delivery == DeliveryLatest && stats.Staleness > 0 {
		out.StalenessMS = numbers.milliseconds(stats.Staleness / float64(len(n.topicsOf(d))))
	}
	if out.Backlog = nil; out.Sample.PredictedBacklog != nil && stats.Backlog > 0 {
		out.Backlog = numbers.of(stats.Backlog)
	}
}

// passedByMaxRate is the share of a subscription's events that it wants.
func (n *network) passedByMaxRate(d *demand) float64 {
	if d.MaxRate == 0 {
		return 1
	}
	var passed mean
	for _, id := range n.topicsOf(d) {
		passed.add(min(1, d.MaxRate/n.Topics[id].Rate), n.Topics[id].Rate)
	}
	if passed.count == 0 {
		return 1
	}
	return passed.value()
}

// sample moves a predicted success rate and delay into a new Sample, and puts the measured ones in their place.
func (o *optionals) sample(stats sim.Stats, success *float64, delayMS **float64, onTime *float64) *Sample {
	sample := &Sample{
		Events: stats.Events, DelayErrorMS: o.milliseconds(stats.Delay.Error), SuccessError: o.of(stats.Success.Error),
		P50MS: o.milliseconds(stats.P50), P99MS: o.milliseconds(stats.P99),
		PredictedSuccessRate: *success, PredictedDelayMS: *delayMS, PredictedOnTimeRate: onTime,
	}
	*success, *delayMS = *cmp.Or(o.of(stats.Success.Mean), success), o.milliseconds(stats.Delay.Mean)
	return sample
}
