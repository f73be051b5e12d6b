package queueing

import (
	"math"
	"sync"

	"gonum.org/v1/gonum/mathext"
)

// Within returns the probability that the class's wait and a further,
// independent span together take at most limit. The span is taken to be
// gamma-distributed. Within keeps what it works out, so it is cheap to repeat
// and not safe for concurrent use.
func (c *Class) Within(limit float64, further Time) float64 {
	total := c.Wait.Plus(further)
	switch {
	case !(limit >= 0) || math.IsInf(total.Mean, 1):
		return 0
	case limit >= total.farTail():
		return 1
	case c.Wait.Mean < 1e-200:
		c.distribution = &distribution{} // nothing waits
	case c.distribution == nil:
		c.distribution = newDistribution(c)
	}
	d := c.distribution
	slack := limit - further.Mean
	const negligible = 0.005
	if further.Mean <= 0 || further.Variance == 0 || slack > 0 && further.Variance <= negligible*slack*slack && further.farTail() < limit {
		return d.at(slack)
	}
	edges := gammaQuantiles(further.Mean / further.Variance * further.Mean)
	var share float64
	for i := 1; i < len(edges) && edges[i-1]*further.Mean < limit; i++ {
		from, to := edges[i-1]*further.Mean, edges[i]*further.Mean
		mass := strata[i] - strata[i-1]
		if to > limit {
			mass, to = mass*(limit-from)/(to-from), limit
		}
		share += mass * d.at(limit-(from+to)/2)
	}
	return share
}

// farTail is a time that t exceeds with a probability of about 0.01% at most.
func (t Time) farTail() float64 {
	if t.Mean <= 0 {
		return 0
	}
	return t.Mean + 5*math.Sqrt(t.Variance) + 8*t.Variance/t.Mean
}

// Beyond estimates the probability that t exceeds limit from a Weibull
// distribution of the same mean and variance. It is good to a few points, and
// hundreds of times faster than [Class.Within].
func (t Time) Beyond(limit float64) float64 {
	switch {
	case limit < 0 || math.IsInf(t.Mean, 1):
		return 1
	case limit >= t.farTail():
		return 0
	}
	spread := min(max(t.Variance/(t.Mean*t.Mean), 0.01), 100)
	inverseShape := math.Sqrt(spread)
	if spread > 1 {
		inverseShape = 1 + math.Log(spread)*0.6
	}
	return math.Exp(-math.Pow(limit*math.Gamma(1+inverseShape)/t.Mean, 1/inverseShape))
}

// strata are the probabilities at which a gamma distribution is cut for summing.
var strata = [...]float64{0, 0.01, 0.04, 0.1, 0.17, 0.25, 0.33, 0.41, 0.5, 0.58, 0.66, 0.73, 0.8, 0.86, 0.91, 0.95, 0.975, 0.99, 0.997, 1}

// distribution is the distribution function of a class's wait.
type distribution struct {
	higher, upTo, lower streams
	idle, higherLoad    float64
	farTail             float64
	// known holds 1 plus the function's value at each grid point visited so far. The grid ends just past farTail.
	known [octaves << finest]float32
	first uint64
}

func newDistribution(c *Class) *distribution {
	return &distribution{
		higher: c.higher.fit(), upTo: c.upTo.fit(), lower: c.lower.fit(),
		idle: max(0, 1-c.upTo.total().Load-c.lower.total().Load), higherLoad: c.Higher.Load, farTail: c.Wait.farTail(),
		first: (gridPoint(c.Wait.farTail())>>finest + 2 - octaves) << finest,
	}
}

// Gamma shapes from 2⁻⁶ to 2¹⁴ are told apart, in 16 steps to each doubling.
const leastShape, shapeSteps, shapes = -6, 16, 20 * 16

// quantiles keeps the results of gammaQuantiles, which are slow to work out and never change.
var quantiles [shapes]struct {
	sync.Once
	edges [len(strata)]float64
}

// gammaQuantiles returns the strata's edges for a mean of 1.
func gammaQuantiles(shape float64) *[len(strata)]float64 {
	step := math.Round(min(max(shapeSteps*(math.Log2(shape)-leastShape), 0), shapes-1))
	q := &quantiles[int(step)]
	q.Do(func() {
		shape := math.Exp2(step/shapeSteps + leastShape)
		for i := 1; i < len(strata); i++ {
			q.edges[i] = mathext.GammaIncRegInv(shape, min(strata[i], 0.9999)) / shape
		}
	})
	return &q.edges
}

// The grid has 2^finest points to each doubling: a time's exponent and the first bits of its mantissa.
const octaves, finest, gridShift = 28, 6, 52 - finest

func gridPoint(t float64) uint64 { return math.Float64bits(t) >> gridShift }

func gridTime(point uint64) float64 { return math.Float64frombits(point << gridShift) }

// at interpolates between grid points. It starts from the powers of two around
// t, and halves the interval while the function rises steeply across it.
func (d *distribution) at(t float64) float64 {
	const gentle = 0.04
	switch {
	case t < 0:
		return 0
	case t >= d.farTail:
		return 1
	}
	t = max(t, gridTime(d.first))
	for width := uint64(1) << finest; ; width /= 2 {
		from := gridPoint(t) &^ (width - 1)
		if low, high := d.point(from), d.point(from+width); high-low <= gentle || width == 1 {
			return low + (high-low)*(t-gridTime(from))/(gridTime(from+width)-gridTime(from))
		}
	}
}

func (d *distribution) point(point uint64) float64 {
	known := &d.known[point-d.first]
	if *known == 0 {
		*known = float32(1 + d.invert(gridTime(point)))
	}
	return float64(*known) - 1
}

// invert returns P(wait ≤ t) from the Laplace–Stieltjes transform of the wait,
//
//	W(s) = (idle·η + ψlower(η)) / (η − ψupTo(η)),  where η = s + ψhigher(η),
//
// by Abate and Whitt's Fourier series with Euler summation.
func (d *distribution) invert(t float64) float64 {
	const damping = 8 // the series errs by exp(−damping) of the tail
	var tail float64
	eta := complex(damping/(2*t)/(1-d.higherLoad), 0)
	for k, weight := range eulerWeights {
		s := complex(damping/(2*t), float64(k)*math.Pi/t)
		var slope complex128
		eta, slope = d.busyPeriod(s, eta)
		lower, _ := d.lower.exponent(eta)
		upTo, _ := d.upTo.exponent(eta)
		transform := (complex(d.idle, 0)*eta + lower) / (eta - upTo)
		tail += weight * real((1-transform)/s)
		eta += complex(0, math.Pi/t) / (1 - slope)
	}
	tail *= math.Exp(damping/2) / t
	if !(tail > 0) {
		return 1
	}
	return max(0, 1-tail)
}

// eulerWeights take 8 terms of an alternating series whole, and average the next 6 partial sums binomially.
var eulerWeights = [...]float64{0.5, -1, 1, -1, 1, -1, 1, -1, 63.0 / 64, -57.0 / 64, 42.0 / 64, -22.0 / 64, 7.0 / 64, -1.0 / 64}

// busyPeriod solves η = s + ψhigher(η) by Newton's method from a guess.
func (d *distribution) busyPeriod(s, eta complex128) (root, slope complex128) {
	for range 30 {
		eta = complex(max(real(eta), real(s)), imag(eta))
		var psi complex128
		psi, slope = d.higher.exponent(eta)
		step := (s + psi - eta) / (1 - slope)
		eta += step
		// Newton's method squares the error, so a step this small leaves next to none.
		if math.Abs(real(step))+math.Abs(imag(step)) < 1e-3*real(eta) {
			break
		}
	}
	return eta, slope
}
