package sim

import "math"

// Result is what a run measured.
type Result struct {
	// Seconds is the simulated time after the warm-up.
	Seconds       float64
	Subscriptions []Stats
	// Classes is indexed by link and then by class.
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
}

func (c *counts) add(o *counts) {
	c.offered, c.shed, c.lost, c.delivered, c.late = c.offered+o.offered, c.shed+o.shed, c.lost+o.lost, c.delivered+o.delivered, c.late+o.late
	c.delay, c.offeredTime, c.keptTime = c.delay+o.delay, c.offeredTime+o.offeredTime, c.keptTime+o.keptTime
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
		OfferedLoad: r.offeredTime / seconds, Load: r.keptTime / seconds,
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

type meters struct {
	network Network
	live    []meter
	records []record
	// classes is indexed by link and class.
	classes [][]classMeter
}

type classMeter struct {
	batch counts
	record
	histogram histogram
}

func newMeters(network Network) *meters {
	n := len(network.Subscriptions)
	m := &meters{network: network, live: make([]meter, n), records: make([]record, n)}
	for _, l := range network.Links {
		m.classes = append(m.classes, make([]classMeter, l.Classes))
	}
	for i, s := range network.Subscriptions {
		m.live[i] = meter{deadline: s.Deadline, histogram: &m.classOf(i).histogram}
		if s.Deadline == 0 {
			m.live[i].deadline = math.Inf(1)
		}
		if n <= maxHistograms {
			m.live[i].histogram = new(histogram)
		}
	}
	return m
}

func (m *meters) classOf(subscription int) *classMeter {
	s := &m.network.Subscriptions[subscription]
	return &m.classes[s.Link][s.Class]
}

func (m *meters) offer(subscription int32, service float64, kept bool) {
	live := &m.live[subscription]
	live.offered++
	live.offeredTime += service
	if kept {
		live.keptTime += service
	} else {
		live.shed++
	}
}

func (m *meters) lose(subscription int32) { m.live[subscription].lost++ }

func (m *meters) deliver(subscription int32, delay float64) {
	live := &m.live[subscription]
	live.delivered++
	live.delay += delay
	if delay > live.deadline {
		live.late++
	}
	live.histogram.add(delay)
}

// endBatch records a batch, or forgets the warm-up.
func (m *meters) endBatch(measured bool) {
	for i := range m.live {
		live := &m.live[i]
		if measured {
			m.records[i].addBatch(&live.counts)
			m.classOf(i).batch.add(&live.counts)
		} else if live.delivered > 0 {
			*live.histogram = histogram{}
		}
		live.counts = counts{}
	}
	for _, classes := range m.classes {
		for i := range classes {
			classes[i].addBatch(&classes[i].batch)
			classes[i].batch = counts{}
		}
	}
}

func (m *meters) result(seconds float64) *Result {
	result := &Result{Seconds: seconds, Subscriptions: make([]Stats, len(m.live)), Classes: make([][]Stats, len(m.classes))}
	var none histogram
	for i := range m.live {
		own := &none
		if len(m.live) <= maxHistograms {
			own = m.live[i].histogram
			m.classOf(i).histogram.merge(own)
		}
		result.Subscriptions[i] = m.records[i].stats(own, seconds)
	}
	for link, classes := range m.classes {
		for i := range classes {
			result.Classes[link] = append(result.Classes[link], classes[i].stats(&classes[i].histogram, seconds))
		}
	}
	return result
}
