package queueing_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/queueing"
)

func Example() {
	packet := queueing.Service{Fixed: 0.001}
	link := queueing.NewLink(2)
	link.Add(0, 200, packet)
	link.Add(1, 700, packet)
	for class, expected := range link.Classes() {
		fmt.Printf("class %d waits %.2f ms, and under 5 ms %.0f%% of the time\n",
			class, 1000*expected.Wait.Mean, 100*expected.Within(0.005, queueing.Time{}))
	}
	// Output:
	// class 0 waits 0.56 ms, and under 5 ms 100% of the time
	// class 1 waits 5.63 ms, and under 5 ms 60% of the time
}

func oneClass(rate float64, service queueing.Service) *queueing.Class {
	link := queueing.NewLink(1)
	link.Add(0, rate, service)
	return &link.Classes()[0]
}

func TestExponentialSizesGiveTheMM1Distribution(t *testing.T) {
	for _, load := range []float64{0.1, 0.6, 0.99} {
		class := oneClass(load, queueing.Service{Varying: 1, CV: 1})
		assert.InDelta(t, load/(1-load), class.Wait.Mean, 1e-9)
		assert.InEpsilon(t, load*(2-load)/(1-load)/(1-load), class.Wait.Variance, 1e-9)
		for limit := 0.01; limit < 1000; limit *= 1.3 {
			assert.InDelta(t, 1-load*math.Exp(-(1-load)*limit), class.Within(limit, queueing.Time{}), 0.01, "wait at load %g, limit %g", load, limit)
			assert.InDelta(t, 1-math.Exp(-(1-load)*limit), class.Within(limit, queueing.Time{Mean: 1, Variance: 1}), 0.01, "stay at load %g, limit %g", load, limit)
		}
	}
}

func TestFixedSizesGiveErlangsMD1Distribution(t *testing.T) {
	for _, load := range []float64{0.3, 0.9} {
		class := oneClass(load, queueing.Service{Fixed: 1})
		for limit := 0.0; limit < 10; limit += 0.125 {
			var want float64
			for k := 0.0; k <= limit; k++ {
				want += (1 - load) * math.Exp(load*(limit-k)) * math.Pow(load*(k-limit), k) / math.Gamma(k+1)
			}
			assert.InDelta(t, want, class.Within(limit, queueing.Time{}), 0.01, "load %g, limit %g", load, limit)
		}
	}
}

func TestBatchOfFixedCopiesWaitsAsOneLargeJob(t *testing.T) {
	link := queueing.NewLink(1)
	link.AddBatches(0.1, queueing.Service{Fixed: 1}, []queueing.Copies{queueing.Copies{}.Plus(queueing.Copy(1), 5)})
	assert.Equal(t, oneClass(0.1, queueing.Service{Fixed: 5}).Wait, link.Classes()[0].Wait)
}

func TestSaturationSparesTheHigherClass(t *testing.T) {
	higher, lower := queueing.Service{Fixed: 1}.Work(0.6), queueing.Service{Fixed: 1}.Work(0.8)
	assert.InDelta(t, 0.5, lower.Served(higher.Load), 1e-12)
	assert.InDelta(t, 1.25, queueing.Wait(queueing.Work{}, higher, queueing.Work{}.Plus(lower, 0.5)).Mean, 1e-12)
	assert.True(t, math.IsInf(queueing.Wait(higher, higher.Plus(lower, 1), queueing.Work{}).Mean, 1))
}
