package sim

import "math"

// Result is what a run measured.
type Result struct {
	// Seconds is the simulated time after the warm-up.
	Seconds       float64
	Subscriptions []Stats
	// Classes is indexed by link and then by class. A parent's include its children's events.
	Classes [][]Stats
}

// Stats describes the events of a subscription or a class. Figures that no event gave are NaN.
type Stats struct {
	// Events counts those whose fate is known.
	Events uint64
	// Success is the delivered share, and Delay the mean from publication to arrival.
	Success, Delay Estimate
	// OnTime is the share of all events that arrived within their deadline.
	OnTime float64
	// Shed is the share of the events offered to the link that was shed.
	Shed float64
	// P50 and P99 are quantiles of the delay, good to about 3%. In a network of
	// over 20,000 subscriptions only classes have them.
	P50, P99 float64
	// OfferedLoad and Load are shares of the link's time, before and after shedding.
	OfferedLoad, Load float64
	// Backlog is the mean number of waiting events. Staleness is how long the newest
	// value received had been out of date: the mean over time, summed over topics.
	// Only the scheduler measures them.
	Backlog, Staleness float64
}

// Estimate is a mean and the half-width of its 95% confidence interval.
type Estimate struct{ Mean, Error float64 }

const (
	// A run is cut into batches, whose means are nearly independent though successive delays are not.
	batches = 20
	// studentT is the 97.5% point of Student's t with batches−1 degrees of freedom.
	studentT = 2.093

	maxHistograms = 20_000
)

// counts are the events of one batch, or of all.
type counts struct {
	offered, shed, lost, delivered, late float64
	delay, offeredTime, keptTime         float64
	// waited and stale are integrals over time, of the waiting events and of staleness.
	waited, stale float64
}

func (c *counts) add(o *counts) {
	c.offered, c.shed, c.lost, c.delivered, c.late = c.offered+o.offered, c.shed+o.shed, c.lost+o.lost, c.delivered+o.delivered, c.late+o.late
	c.delay, c.offeredTime, c.keptTime = c.delay+o.delay, c.offeredTime+o.offeredTime, c.keptTime+o.keptTime
	c.waited, c.stale = c.waited+o.waited, c.stale+o.stale
}

func (c *counts) events() float64 { return c.shed + c.lost + c.delivered }

// meter holds what is touched for each event of a subscription.
type meter struct {
	counts
	deadline float64
	// histogram is its own, or else its class's.
	histogram *histogram
}

// record sums up the finished batches of a subscription or class.
type record struct {
	counts
	success, meanDelay ratio
}

func (r *record) addBatch(batch *counts) {
	r.add(batch)
	r.success.add(batch.delivered, batch.events())
	r.meanDelay.add(batch.delay, batch.delivered)
}

func (r *record) stats(h *histogram, seconds float64) Stats {
	return Stats{
		Events: uint64(r.events()), Success: r.success.estimate(r.delivered, r.events()), Delay: r.meanDelay.estimate(r.delay, r.delivered),
		OnTime: (r.delivered - r.late) / r.events(), Shed: r.shed / r.offered, P50: h.quantile(0.5), P99: h.quantile(0.99),
		OfferedLoad: r.offeredTime / seconds, Load: r.keptTime / seconds, Backlog: r.waited / seconds, Staleness: r.stale / seconds,
	}
}

// ratio holds the sums of squares from which the error of Σx/Σn over the batches follows.
type ratio struct{ xx, xn, nn, filled float64 }

func (r *ratio) add(x, n float64) {
	r.xx, r.xn, r.nn, r.filled = r.xx+x*x, r.xn+x*n, r.nn+n*n, r.filled+min(n, 1)
}

func (r *ratio) estimate(x, n float64) Estimate {
	mean := x / n
	if r.filled < batches/2 {
		return Estimate{mean, math.NaN()}
	}
	squares := max(0, r.xx-2*mean*r.xn+mean*mean*r.nn)
	return Estimate{mean, studentT * math.Sqrt(squares*batches/(batches-1)) / n}
}
