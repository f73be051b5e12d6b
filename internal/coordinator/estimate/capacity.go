package estimate

import (
	"time"

	"github.com/priodex/priodex/internal/api/wire"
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
	// drainShare of the usual load is sent while a queue drains, for at most probeAfter.
	drainShare = 0.75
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
	// draining sends less than fits, until the queue that congestion left has emptied.
	draining
	// probing sends more.
	probing
)

// capacity estimates one link's bandwidth and loss.
type capacity struct {
	declared  plan.Link
	planned   plan.LinkPlan
	bandwidth float64
	loss      lossEstimate

	// coverage is the share of the link's traffic that goes to reporting subscribers.
	coverage float64

	phase     phase
	round     round
	nextProbe time.Time
	// step is the latest probe's, and proven the bandwidth before the first.
	step, proven float64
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
	case c.phase == draining:
		link.Headroom = c.headroomFor(drainShare)
	case c.phase != onTrial:
		if link.Bandwidth < c.declared.Bandwidth {
			// An estimate may be a little high, and the adaptive default would then never let the link's queue drain.
			link.Headroom = link.WithDefaults().Headroom
		}
	case c.symptom.skewed:
		link.Bandwidth, link.Headroom = plan.Bandwidth(c.trial), link.WithDefaults().Headroom
	default:
		// Even loss is as likely the radio's, so the bandwidth stands until the verdict.
		link.Headroom = c.headroomFor(c.trial / c.bandwidth)
	}
	return link
}

// headroomFor returns the headroom that leaves a share of the usual budget.
func (c *capacity) headroomFor(share float64) *plan.Headroom {
	budget := 0.95
	if h := c.declared.WithDefaults().Headroom; !h.Auto {
		budget = 1 - h.Share
	}
	return &plan.Headroom{Share: 1 - share*budget}
}

// setting is what decides the link's budget, in a form that can be compared.
func (c *capacity) setting() [2]float64 {
	link := c.link().WithDefaults()
	return [2]float64{float64(link.Bandwidth), link.Headroom.Share}
}

// hear takes one subscription's report on the time since began.
func (c *capacity) hear(began time.Time, class int, due float64, got wire.Reception) {
	// No report counts for much more than was sent to its subscriber.
	most := 2*max(0, due) + 20
	if c.round.accepts(began) {
		c.round.classes.add(class, delivery{due, min(float64(got.Received), most)})
	}
	if got.Lost != nil && c.phase == steady {
		all := float64(got.Received) + float64(*got.Lost)
		scale := most / max(most, all)
		c.loss.gaps.add(class, delivery{all * scale, float64(got.Received) * scale})
	}
}

func (c *capacity) update(now time.Time, surging bool) bool {
	setting, loss := c.setting(), c.loss.figure
	if c.declared.Infer {
		c.infer(now, surging)
	}
	c.loss.update(now, c.phase == steady)
	return c.setting() != setting || c.loss.figure != loss
}

// infer ends the round if it is complete, and acts on it.
func (c *capacity) infer(now time.Time, surging bool) {
	r := &c.round
	r.disturbed = r.disturbed || surging || c.planned.Load > 1
	age := now.Sub(r.began)
	if age < shortestRound || age < longestRound && r.classes.total().due < enoughEvents {
		return
	}
	setting := c.setting()
	if r.sent != nil && (!r.disturbed || c.phase == onTrial || c.phase == draining) {
		f, measured := r.finding()
		if measured && c.tooClose(c.shortfall(f), age) {
			return
		}
		if measured {
			f.sent = c.align(f.sent, r.dueRate())
		}
		c.decide(now, f, measured)
	}
	c.round = newRound(now)
	if c.setting() != setting {
		c.round.began = now.Add(takesEffect)
		c.round.notBefore = c.round.began
	}
}

// tooClose reports whether a round should go on, because more events would settle it.
func (c *capacity) tooClose(shortfall float64, age time.Duration) bool {
	switch c.phase {
	case probing:
		return shortfall > 0.5 && shortfall < 2 && age < 2*shortestRound
	case steady, suspicious:
		// On a noisy radio, ending the lucky rounds early would understate its loss.
		return c.loss.explained == 0 && shortfall > 0.4 && shortfall <= 1 && age < longestRound
	default:
		return false
	}
}

// align returns the rate that was sent over the time that the reports cover.
// The gateways count over a slightly different time, and the chance difference
// would go straight into the estimate of capacity.
func (c *capacity) align(sent, due float64) float64 {
	if due <= 0 {
		return sent
	}
	if differs(due/sent, c.coverage, 0.3) {
		c.coverage = due / sent
	}
	c.coverage += (due/sent - c.coverage) / 8
	return due / c.coverage
}

// shortfall is how much less arrived than the radio's loss explains, in margins of chance.
func (c *capacity) shortfall(f finding) float64 {
	expected := 1 - c.loss.explained
	return (expected - f.share) / f.margin(expected)
}

func (c *capacity) decide(now time.Time, f finding, measured bool) {
	// A saturated link delivers its capacity, less what the radio loses.
	carried := min(max(f.sent*f.share/(1-c.loss.explained), leastShare*float64(c.declared.Bandwidth)), c.bandwidth)
	// A link that carried about all it is thought to has only met a swell in the
	// traffic. A noisy radio blurs what it carried, so it gets more slack.
	about := 0.9
	if c.phase != probing {
		about = max(0.65, about-2*c.loss.explained)
	}
	short := measured && c.shortfall(f) > 1 && carried < about*c.bandwidth
	switch {
	case c.phase == onTrial:
		c.giveVerdict(f, measured)
		c.rest(now)
		if c.bandwidth == c.trial {
			c.phase = draining
		}
	case c.phase == draining:
		// While the queue drains, more arrives than is sent.
		expected := 1 - c.loss.explained
		if !measured || f.arrived/f.events < expected+f.margin(expected) || now.After(c.nextProbe) {
			c.phase = steady
		}
	case short && c.phase == probing:
		c.bandwidth = max(carried, c.proven)
		c.rest(now)
		if carried > 1.15*c.proven {
			c.nextProbe = now.Add(probeAfter / 3) // the link has widened, and may not have stopped
		} else {
			c.phase = draining // the probe has filled the link's queue, in which no alarm can overtake
		}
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
	case c.symptom.skewed && f.share < c.symptom.share-margin:
		// Sending less never makes a radio worse: the link has narrowed further.
		c.bandwidth = c.trial
	default:
		c.loss.explain(1 - (f.share+c.symptom.share)/2)
	}
}

func (c *capacity) rest(now time.Time) { c.phase, c.nextProbe = steady, now.Add(probeAfter) }

func (c *capacity) probe() {
	if c.phase == probing {
		c.step *= probeGrowth
	} else {
		c.phase, c.step, c.proven = probing, probeStep, c.bandwidth
	}
	c.bandwidth = min(c.bandwidth*c.step, float64(c.declared.Bandwidth))
}
