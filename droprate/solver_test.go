package droprate_test

import (
	"bytes"
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/internal/lab/workload"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

// problem is the input of testdata/solve.py: each flow is load, floor, weight, loss and alpha.
type problem struct {
	Budget float64      `json:"budget"`
	Flows  [][5]float64 `json:"flows"`
}

type solution struct {
	Kept    []float64
	Seconds float64
}

func (p problem) flows() (flows []droprate.Flow) {
	for _, f := range p.Flows {
		flow, alpha := droprate.Flow{Load: f[0], Floor: f[1], Weight: f[2], Loss: f[3]}, f[4]
		if alpha != 1 {
			flow.Slope = func(keep float64) float64 { return f[2] * (1 - f[3]) * math.Pow(1+(1-f[3])*keep, -alpha) }
		}
		flows = append(flows, flow)
	}
	return flows
}

func (p problem) utility(kept []float64) (sum float64) {
	for i, f := range p.Flows {
		curve := plan.Utility{Kind: "alpha-fair", Weight: f[2], Alpha: f[4]}
		sum += curve.Value((1 - f[3]) * kept[i])
	}
	return sum
}

func solveWithCVXOPT(t testing.TB, problems ...problem) (solutions []solution) {
	testenv.NeedPython(t, "cvxopt")
	input, err := json.Marshal(problems)
	require.NoError(t, err)
	solver := exec.Command(testenv.Python, "testdata/solve.py")
	solver.Stdin, solver.Stderr = bytes.NewReader(input), os.Stderr
	output, err := solver.Output()
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(output, &solutions))
	require.Len(t, solutions, len(problems))
	return solutions
}

func TestOptimizedEqualsAnIndependentSolver(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	problems := make([]problem, 100)
	for i := range problems {
		p := &problems[i]
		for range 1 + random.IntN(12) {
			load, floor := 0.01+random.Float64(), float64(random.IntN(3)/2)*0.5*random.Float64()
			p.Flows = append(p.Flows, [5]float64{load, floor, 0.1 + 5*random.Float64(), 0.3 * random.Float64(), []float64{1, 1, 1, 0, 0.5, 3}[random.IntN(6)]})
			p.Budget += load * (floor + 0.01 + (1-floor)*random.Float64())
		}
	}
	for i, theirs := range solveWithCVXOPT(t, problems...) {
		p := problems[i]
		ours := droprate.Optimized(p.flows(), p.Budget)
		require.InEpsilon(t, p.utility(theirs.Kept), p.utility(ours), 1e-5, "problem %d", i)
		require.InDeltaSlice(t, theirs.Kept, ours, 0.01, "problem %d", i)
		require.LessOrEqual(t, load(p.flows(), ours), p.Budget+1e-12)
	}
}

// BenchmarkOptimized plans the 1,120 subscriptions of a Table 2 workload as
// flows of their own. The solver's time leaves out Python's start and the building of its matrices.
func BenchmarkOptimized(b *testing.B) {
	state, err := workload.Default.Draw()
	require.NoError(b, err)
	planned, err := plan.Compute(state, plan.Options{})
	require.NoError(b, err)
	p := problem{Budget: 0.9}
	for _, subscriber := range state.Subscribers {
		for _, asked := range subscriber.Subscriptions {
			p.Flows = append(p.Flows, [5]float64{planned.Subscriptions[len(p.Flows)].BitRate / planned.Links[0].Bandwidth, 0, asked.Utility.Weight, 0, 1})
		}
	}
	theirs, flows := solveWithCVXOPT(b, p)[0], p.flows()
	var ours []float64
	for b.Loop() {
		ours = droprate.Optimized(flows, p.Budget)
	}
	require.InEpsilon(b, p.utility(theirs.Kept), p.utility(ours), 1e-5)
	b.ReportMetric(theirs.Seconds, "cvxopt-s")
	b.ReportMetric(theirs.Seconds*float64(b.N)/b.Elapsed().Seconds(), "times-faster")
}
