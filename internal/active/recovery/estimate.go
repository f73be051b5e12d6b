package recovery

import "math"

// Estimates describe the steady state of an interval that grows by δ and is
// divided by α (Vdovenko, Bogoiavlenskaia and Korzun, "Study of Active
// Subscription Control Parameters in Large-Scale Smart Spaces", §IV).
type Estimates struct {
	// T bounds the mean interval before a decrease, in seconds.
	T float64
	// N is the mean number of growths between decreases.
	N float64
	// The K are the losses in an interval of T, under three models of loss.
	KPoisson, KBulk, KBernoulli float64
}

// Traffic is what the estimates rest on. Times are in seconds.
type Traffic struct {
	// Cycle is E[S], the mean time between decreases.
	Cycle float64
	// LossRate is λ, and BulkSize the mean losses of an interval that has any.
	LossRate, BulkSize float64
	// EventRate counts lost events too, and LossShare is p.
	EventRate, LossShare float64
}

// Estimate gives T = α·√(2δ·E[S]/(α² − 1)), N = T(α − 1)/(αδ), and the three K.
func Estimate(alpha, delta float64, traffic Traffic) Estimates {
	t := alpha * math.Sqrt(2*delta*traffic.Cycle/(alpha*alpha-1))
	return Estimates{
		T:          t,
		N:          t * (alpha - 1) / (alpha * delta),
		KPoisson:   traffic.LossRate * t,
		KBulk:      traffic.BulkSize,
		KBernoulli: traffic.EventRate * t * traffic.LossShare,
	}
}

// What one more sample leaves of the past. The event rate is followed closely,
// so that the Bernoulli estimate foresees the losses of a topic that speeds up.
const (
	longMemory  = 0.95
	shortMemory = 0.5
	cycleMemory = 0.8
)

// ratio is a quotient of sums in which old samples fade.
type ratio struct{ above, below float64 }

func (r *ratio) add(above, below, memory float64) {
	r.above, r.below = r.above*memory+above, r.below*memory+below
}

func (r ratio) value() float64 {
	if r.below == 0 {
		return 0
	}
	return r.above / r.below
}

// meter measures Traffic, one check at a time.
type meter struct {
	cycle, bulk, lossRate, eventRate, lossShare ratio
	sinceLoss                                   float64
}

func (m *meter) add(elapsed, losses, events float64) {
	m.lossRate.add(losses, elapsed, longMemory)
	m.lossShare.add(losses, events, longMemory)
	m.eventRate.add(events, elapsed, shortMemory)
	m.sinceLoss += elapsed
	if losses > 0 {
		m.cycle.add(m.sinceLoss, 1, cycleMemory)
		m.bulk.add(losses, 1, cycleMemory)
		m.sinceLoss = 0
	}
}

// traffic reports false until the first loss.
func (m *meter) traffic() (Traffic, bool) {
	return Traffic{
		// The cycle under way counts once it is the longer, or the estimates would freeze when losses stop.
		Cycle:     max(m.cycle.value(), m.sinceLoss),
		LossRate:  m.lossRate.value(),
		BulkSize:  m.bulk.value(),
		EventRate: m.eventRate.value(),
		LossShare: m.lossShare.value(),
	}, m.cycle.value() > 0
}
