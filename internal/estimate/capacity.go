package estimate

import (
	"time"

	"github.com/priodex/priodex/internal/wire"
	"github.com/priodex/priodex/plan"
)

const (
	// A round lasts until enoughEvents were due, within these bounds.
	shortestRound, longestRound = 2 * ReportEvery, 10 * time.Second
	enoughEvents                = 60
	// takesEffect is the time allowed for a new plan to reach the link.
	takesEffect = 200 * time.Millisecond
	// probeAfter is the rest between finding a link's capacity and trying for more.
	probeAfter = 12 * time.Second
	// probeStep multiplies the bandwidth. It must overshoot the headroom by
	// enough to be seen in one round, and it grows while probes succeed.
	probeStep, probeGrowth = 1.3, 1.1
	// leastShare of the configured bandwidth is always planned, so that there is something to measure.
	leastShare = 0.02
)

// phase is where the inference of one link stands.
type phase int

const (
	steady phase = iota
	// suspicious follows one round in which too little arrived.
	suspicious
	// onTrial sends less, which cures congestion and does not cure radio loss.
	onTrial
	// probing sends more.
	probing
)

// capacity estimates one link's bandwidth and loss.
type capacity struct {
	declared  plan.Link
	planned   plan.LinkPlan
	bandwidth float64
	loss      lossEstimate

	phase     phase
	round     round
	nextProbe time.Time
	step      float64
	// symptom is the round that led to the trial, and trial the bandwidth being tried.
	symptom finding
	trial   float64
}

// redeclared returns c, which may be nil, or a fresh estimate if the operator changed the figures.
func (c *capacity) redeclared(link plan.Link) *capacity {
	if c == nil || link.Bandwidth != c.declared.Bandwidth || link.Loss != c.declared.Loss || link.Infer != c.declared.Infer {
		c = &capacity{bandwidth: float64(link.Bandwidth), loss: newLossEstimate(link.Loss)}
	}
	c.declared = link
	return c
}

func (c *capacity) link() plan.Link {
	link := c.declared
	link.Bandwidth, link.Loss = plan.Bandwidth(c.bandwidth), c.loss.figure
	switch {
	case c.phase != onTrial:
	case c.symptom.skewed:
		link.Bandwidth = plan.Bandwidth(c.trial)
	default:
		// Even loss is as likely the radio's, so the bandwidth stands until the verdict.
		link.Headroom = &plan.Headroom{Share: 1 - c.trial/c.bandwidth*(1-c.headroom())}
	}
	return link
}

// headroom is what the link keeps free when it is not on trial.
func (c *capacity) headroom() float64 {
	if h := c.declared.WithDefaults().Headroom; !h.Auto {
		return h.Share
	}
	return 0.05
}

// hear takes one subscription's report on the time since began.
func (c *capacity) hear(began time.Time, class int, due float64, got wire.Reception) {
	// No report counts for much more than was sent to its subscriber.
	most := 2*max(0, due) + 20
	if c.round.sent != nil && !began.Before(c.round.notBefore) {
		c.round.classes.add(class, delivery{due, min(float64(got.Received), most)})
	}
	if got.Lost != nil && c.phase == steady {
		all := float64(got.Received) + float64(*got.Lost)
		scale := most / max(most, all)
		c.loss.gaps.add(class, delivery{all * scale, float64(got.Received) * scale})
	}
}

func (c *capacity) update(now time.Time, surging bool) bool {
	before, wasOnTrial := c.link(), c.phase == onTrial
	if c.declared.Infer {
		c.infer(now, surging)
	}
	c.loss.update(now, c.phase == steady)
	after := c.link()
	return after.Bandwidth != before.Bandwidth || after.Loss != before.Loss || wasOnTrial != (c.phase == onTrial)
}

// infer ends the round if it is complete, and acts on it.
func (c *capacity) infer(now time.Time, surging bool) {
	r := &c.round
	r.disturbed = r.disturbed || surging || c.planned.Load > 1
	age := now.Sub(r.began)
	if age < shortestRound || age < longestRound && r.classes.total().due < enoughEvents {
		return
	}
	bandwidth, wasOnTrial := c.bandwidth, c.phase == onTrial
	if r.sent != nil && (!r.disturbed || wasOnTrial) {
		f, measured := r.finding()
		if doubt := c.shortfall(f); c.phase == probing && age < 2*shortestRound && doubt > 0.5 && doubt < 1.5 {
			return // too close to call
		}
		c.decide(now, f, measured)
	}
	c.round = round{began: now, sent: map[string]*sending{}}
	if bandwidth != c.bandwidth || wasOnTrial || c.phase == onTrial {
		c.round.began = now.Add(takesEffect)
		c.round.notBefore = c.round.began
	}
}

// shortfall is how much less arrived than the radio's loss explains, in margins of chance.
func (c *capacity) shortfall(f finding) float64 {
	expected := 1 - c.loss.explained
	return (expected - f.share) / f.margin(expected)
}

func (c *capacity) decide(now time.Time, f finding, measured bool) {
	// A saturated link delivers its capacity, less what the radio loses.
	carried := min(max(f.sent*f.share/(1-c.loss.explained), leastShare*float64(c.declared.Bandwidth)), c.bandwidth)
	// A link that carried all it is thought to has only met a swell in the traffic.
	short := measured && c.shortfall(f) > 1 && carried < 0.9*c.bandwidth
	switch {
	case c.phase == onTrial:
		c.giveVerdict(f, measured)
		c.rest(now)
	case short && c.phase == probing:
		c.bandwidth = carried
		c.rest(now)
	case short && c.phase == suspicious:
		// The first short round may have begun before the trouble; this one did not.
		c.phase, c.symptom, c.trial = onTrial, f, carried
	case short:
		c.phase = suspicious
	case c.bandwidth < float64(c.declared.Bandwidth) && !now.Before(c.nextProbe):
		c.probe()
	default:
		c.phase = steady
		// A queue that is still draining delivers more than is due.
		if now.After(c.nextProbe.Add(-probeAfter / 2)) {
			c.loss.calm(c.round.classes.total())
		}
	}
}

// giveVerdict decides whether sending less cured the loss.
func (c *capacity) giveVerdict(f finding, measured bool) {
	missing, margin := 1-c.loss.explained-c.symptom.share, f.margin(c.symptom.share)
	switch {
	case !measured:
	case f.share > c.symptom.share+min(0.6*missing, 1.2*margin):
		c.bandwidth = c.trial
	case !c.symptom.skewed || !f.skewed:
		c.loss.explain(1 - (f.share+c.symptom.share)/2)
	case f.sent*f.share > 0.7*c.symptom.sent*c.symptom.share || f.share < c.symptom.share-margin:
		// Still a queue's pattern, and not in proportion to the rate: the link is shrinking further.
		c.bandwidth = c.trial
	default:
		c.loss.explain(1 - f.share)
	}
}

func (c *capacity) rest(now time.Time) { c.phase, c.nextProbe = steady, now.Add(probeAfter) }

func (c *capacity) probe() {
	if c.phase == probing {
		c.step *= probeGrowth
	} else {
		c.phase, c.step = probing, probeStep
	}
	c.bandwidth = min(c.bandwidth*c.step, float64(c.declared.Bandwidth))
}
