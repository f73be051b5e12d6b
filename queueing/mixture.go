package queueing

import (
	"math"
	"slices"
)

// mixture is work sorted into bins by the size of its jobs, two bins to each
// doubling. It keeps the cost of a transform apart from the number of streams.
type mixture []bin

type bin struct {
	size uint64
	Work
}

func (m *mixture) add(work Work) {
	if work.Load <= 0 || work.Second <= 0 {
		return
	}
	m.merge(bin{math.Float64bits(work.Second/work.Load) >> 51, work}) // the exponent and one more bit
}

func (m *mixture) merge(other bin) {
	for i := range *m {
		if b := &(*m)[i]; b.size == other.size {
			b.Work = b.Plus(other.Work, 1)
			return
		}
	}
	*m = append(*m, other)
}

func (m mixture) plus(other mixture) mixture {
	sum := slices.Clone(m)
	for _, b := range other {
		sum.merge(b)
	}
	return sum
}

func (m mixture) total() (sum Work) {
	for _, b := range m {
		sum = sum.Plus(b.Work, 1)
	}
	return sum
}

// gammaJobs is a Poisson stream of gamma-distributed jobs. With a scale of 0 they are all alike.
type gammaJobs struct{ rate, mean, scale float64 }

type streams []gammaJobs

// fit stands a gamma stream with the same three moments in for each bin. That
// is exact for fixed and for exponential sizes.
func (m mixture) fit() streams {
	fitted := make(streams, len(m))
	for i, b := range m {
		size := b.Second / b.Load
		scale := min(b.Third/b.Second-size, 0.99*size)
		if scale < 1e-3*size {
			scale = 0
		}
		fitted[i] = gammaJobs{b.Load / (size - scale), size - scale, scale}
	}
	return fitted
}

// exponent returns ψ(s) = Σ λ·(1 − E[exp(−sS)]) and its derivative.
func (all streams) exponent(s complex128) (psi, slope complex128) {
	for _, jobs := range all {
		decay, turn, base := real(s)*jobs.mean, imag(s)*jobs.mean, complex(1, 0)
		if jobs.scale > 0 {
			// (1 + s·scale)^−shape, in parts that stay accurate when s·scale is small.
			x, y, shape := real(s)*jobs.scale, imag(s)*jobs.scale, jobs.mean/jobs.scale
			growth := x*(2+x) + y*y
			decay, turn = shape*math.Log1p(growth)/2, shape*math.Atan(y/(1+x))
			base = complex((1+x)/(1+growth), -y/(1+growth))
		}
		sin, cos := math.Sincos(turn)
		left := jobs.rate * math.Exp(-decay)
		transform := complex(left*cos, -left*sin)
		psi += complex(jobs.rate, 0) - transform
		slope += complex(jobs.mean, 0) * transform * base
	}
	return psi, slope
}
