package droprate_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/droprate"
)

func Example() {
	flows := []droprate.Flow{
		{Class: 0, Load: 0.2, Weight: 5},
		{Class: 1, Load: 0.5, Weight: 1},
		{Class: 2, Load: 1, Weight: 1.6},
	}
	fmt.Printf("%.2f\n", droprate.Exponential(flows, 0.9))
	fmt.Printf("%.2f\n", droprate.Optimized(flows, 0.9))
	// Output:
	// [1.00 0.62 0.39]
	// [1.00 0.69 0.35]
}

func load(flows []droprate.Flow, kept []float64) (sum float64) {
	for i, flow := range flows {
		sum += flow.Load * kept[i]
	}
	return sum
}

func TestLinearSolvesWithTheCapInPlace(t *testing.T) {
	flows := []droprate.Flow{{Class: 0, Load: 0.5}, {Class: 1, Load: 1}, {Class: 2, Load: 1}}
	assert.InDeltaSlice(t, []float64{1, 0.4, 0}, droprate.Linear(flows, 0.9), 1e-12)
}

func TestTopClassIsThinnedOnlyWhenItAloneExceedsTheBudget(t *testing.T) {
	flows := []droprate.Flow{{Class: 0, Load: 1}, {Class: 0, Load: 0.8}, {Class: 1, Load: 0.1}}
	assert.InDeltaSlice(t, []float64{0.5, 0.5, 0}, droprate.Linear(flows, 0.9), 1e-12)
	assert.InDeltaSlice(t, []float64{0.5, 0.5, 0}, droprate.Exponential(flows, 0.9), 1e-12)
}

func TestFloorsHoldEvenBeyondTheBudget(t *testing.T) {
	flows := []droprate.Flow{{Load: 1, Floor: 0.7, Weight: 1}, {Load: 1, Weight: 9, Class: 1}}
	for _, policy := range []func([]droprate.Flow, float64) []float64{droprate.Flat, droprate.Linear, droprate.Exponential, droprate.Optimized} {
		assert.Equal(t, []float64{0.7, 0}, policy(flows, 0.5))
	}
}

func TestRoundingKeepsBudgetAndFloorsAndLeavesNoUsableRoom(t *testing.T) {
	const levels = 63
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		flows, budget := make([]droprate.Flow, 1+random.IntN(20)), 0.0
		for i := range flows {
			flows[i] = droprate.Flow{Load: math.Exp(random.NormFloat64()), Weight: random.ExpFloat64(), Floor: droprate.RoundUp(random.Float64()-0.6, levels)}
			budget += flows[i].Load * (flows[i].Floor + 0.5*random.Float64())
		}
		exact := droprate.Optimized(flows, budget)
		kept := slices.Clone(exact)
		left := droprate.Round(flows, kept, budget, levels)
		require.InDeltaSlice(t, exact, kept, 1.0/levels)
		droprate.Fill(flows, kept, left, levels)
		left = budget - load(flows, kept)
		require.GreaterOrEqual(t, left, -1e-12)
		for i, flow := range flows {
			require.GreaterOrEqual(t, kept[i], flow.Floor)
			require.InDelta(t, math.Round(kept[i]*levels), kept[i]*levels, 1e-9)
			require.True(t, kept[i] == 1 || flow.Load/levels > left)
		}
	}
}
