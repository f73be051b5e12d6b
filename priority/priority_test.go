package priority_test

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/stat"

	"github.com/priodex/priodex/priority"
)

func Example() {
	values := []float64{9, 1, 100, 2, 8}
	fmt.Println(priority.Greedy(values, 3), priority.Cluster(values, 3))
	// Output: [0 2 0 1 1] [1 2 0 2 1]
}

// eachAssignment visits every way to give n items one of k labels.
func eachAssignment(n, k int, visit func([]int)) {
	assigned := make([]int, n)
	for code := range int(math.Pow(float64(k), float64(n))) {
		for i := range assigned {
			assigned[i], code = code%k, code/k
		}
		visit(assigned)
	}
}

func TestClusterEqualsBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		values, classes := make([]float64, 1+random.IntN(7)), 1+random.IntN(4)
		for i := range values {
			values[i] = math.Round(math.Exp(4 * random.Float64())) // some are equal
		}
		least := math.Inf(1)
		eachAssignment(len(values), classes, func(assigned []int) {
			within, _ := priority.Variances(values, assigned)
			least = min(least, within)
		})
		assigned := priority.Cluster(values, classes)
		within, between := priority.Variances(values, assigned)
		require.InDelta(t, least, within, 1e-9, "%v in %d", values, classes)
		require.InDelta(t, stat.PopVariance(values, nil), within+between, 1e-9)

		var inOrder []int
		for _, flow := range priority.Rank(values) {
			inOrder = append(inOrder, assigned[flow])
		}
		for i, class := range slices.Compact(inOrder) {
			require.Equal(t, i, class, "classes follow value and none is empty")
		}
	}
}

func TestWeightedKMeansEqualsThePlainProgram(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	var kmeans priority.KMeans
	for range 100 {
		n, k := 1+random.IntN(60), 1+random.IntN(12)
		values, weights := make([]float64, n), make([]float64, n)
		for i := range values {
			values[i], weights[i] = math.Exp(2*random.NormFloat64()), 0.01+random.Float64()
		}
		slices.Sort(values)
		spread := func(first, end int) float64 {
			_, variance := stat.PopMeanVariance(values[first:end], weights[first:end])
			var mass float64
			for _, weight := range weights[first:end] {
				mass += weight
			}
			return variance * mass
		}
		want, _ := priority.Cut(n, k, spread)
		require.Equal(t, want, kmeans.Group(values, weights, k))
	}
}

func TestClusterTellsSmallValuesApartBesideAHugeOne(t *testing.T) {
	assert.Equal(t, []int{2, 2, 0, 1, 1}, priority.Cluster([]float64{1e-4, 2e-4, 1e9, 8e-4, 9e-4}, 3))
}

func TestClusterFindsClumpsAmongManyValues(t *testing.T) {
	values, want := make([]float64, 50_000), make([]int, 50_000)
	for i := range values {
		values[i], want[i] = float64(i)/1e6-float64(i%4), i%4
	}
	assert.Equal(t, want, priority.Cluster(values, 4))
}

func TestRankIsAStableSort(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for _, n := range []int{0, 1, 100, 3000} {
		values, want := make([]float64, n), make([]int, n)
		for i := range values {
			values[i], want[i] = math.Round(10*random.NormFloat64())/7, i
		}
		slices.SortStableFunc(want, func(a, b int) int { return cmp.Compare(values[b], values[a]) })
		assert.Equal(t, want, priority.Rank(values))
	}
}

func TestRandomUsesEveryClass(t *testing.T) {
	assigned := priority.Random(100, 3, rand.New(rand.NewPCG(4, 4)))
	slices.Sort(assigned)
	assert.Equal(t, []int{0, 1, 2}, slices.Compact(assigned))
}
