package figures

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/priodex/priodex/droprate"
	"github.com/priodex/priodex/internal/lab/chart"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/priority"
)

// priorities is Figure 7: how well each policy groups 70 flows of random value, and how long it takes.
func (s Settings) priorities(ctx context.Context) ([]chart.Chart, error) {
	const flows, mostClasses = 70, 9
	trials := min(max(s.Events/5000, 10), 100_000)
	random := rand.New(rand.NewPCG(s.Seed, 7))
	var charts []chart.Chart
	times := chart.Chart{Title: "7d. Median time to assign 70 flows", XLabel: "classes", YLabel: "µs"}
	for i, policy := range []struct {
		name   string
		assign func(values []float64, classes int) []int
	}{
		{"random", func(values []float64, classes int) []int { return priority.Random(len(values), classes, random) }},
		{"greedy", priority.Greedy},
		{"cluster", priority.Cluster},
	} {
		fmt.Fprintf(s.Progress, "figure 7 [%d/3] %s, %d trials\n", i+1, policy.name, trials)
		counts, within, between, spent := make([]float64, mostClasses), make([]float64, mostClasses), make([]float64, mostClasses), make([]float64, mostClasses)
		values, durations := make([]float64, flows), make([][]float64, mostClasses)
		for range trials {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			for f := range values {
				values[f] = random.Float64()
			}
			for c := range mostClasses {
				start := time.Now()
				assigned := policy.assign(values, c+1)
				durations[c] = append(durations[c], 1e6*time.Since(start).Seconds())
				w, b := priority.Variances(values, assigned)
				counts[c], within[c], between[c] = float64(c+1), within[c]+w/float64(trials), between[c]+b/float64(trials)
			}
		}
		for c := range spent {
			slices.Sort(durations[c])
			spent[c] = durations[c][trials/2]
		}
		charts = append(charts, chart.Chart{
			Title: fmt.Sprintf("7%c. Variance under %s", 'a'+i, policy.name), XLabel: "classes", YLabel: "variance of the flows' values",
			Series: []chart.Series{{Name: "within", X: counts, Y: within}, {Name: "between", X: counts, Y: between}},
		})
		times.Series = append(times.Series, chart.Series{Name: policy.name, X: counts, Y: spent})
	}
	return append(charts, times), nil
}

// dropRates is Figure 8: each drop policy's utility as subscriptions are added to one link, and the time it takes.
func (s Settings) dropRates(ctx context.Context) ([]chart.Chart, error) {
	base, err := s.table2().Draw()
	if err != nil {
		return nil, err
	}
	base.Policy.Priority = plan.PriorityGreedy
	flows, err := flowsOf(base)
	if err != nil {
		return nil, err
	}
	utility := chart.Chart{Title: "8a. Utility by load", XLabel: "offered load", YLabel: "share of the maximum"}
	times := chart.Chart{Title: fmt.Sprintf("8b. Time for %d flows at load 1.7", len(flows)), YLabel: "µs", Categories: []string{""}}
	for i, policy := range []struct {
		name plan.DropPolicy
		keep func([]droprate.Flow, float64) []float64
	}{
		{plan.DropFlat, droprate.Flat}, {plan.DropLinear, droprate.Linear},
		{plan.DropExponential, droprate.Exponential}, {plan.DropOptimized, droprate.Optimized},
	} {
		fmt.Fprintf(s.Progress, "figure 8 [%d/4] %s\n", i+1, policy.name)
		series := chart.Series{Name: string(policy.name)}
		for alerts := 12; alerts <= 60 && ctx.Err() == nil; alerts += 6 {
			settings := s.table2()
			settings.Telemetry, settings.Alerts = alerts*70/42, alerts
			state, err := settings.Draw()
			if err != nil {
				return nil, err
			}
			state.Links, state.Policy = base.Links, base.Policy
			state.Policy.Drop = policy.name
			p, err := plan.Compute(state, plan.Options{})
			if err != nil {
				return nil, err
			}
			series.X, series.Y = append(series.X, p.Links[0].OfferedLoad), append(series.Y, p.Utility/p.MaxUtility)
		}
		fastest := math.Inf(1)
		for range 200 {
			start := time.Now()
			policy.keep(flows, 0.9)
			fastest = min(fastest, 1e6*time.Since(start).Seconds())
		}
		utility.Series = append(utility.Series, series)
		times.Series = append(times.Series, chart.Series{Name: series.Name, X: []float64{0}, Y: []float64{fastest}})
	}
	return []chart.Chart{utility, times}, ctx.Err()
}

// flowsOf returns the flows that a plan of a Table 2 workload hands to its drop policy.
func flowsOf(state plan.State) ([]droprate.Flow, error) {
	p, err := plan.Compute(state, plan.Options{})
	if err != nil {
		return nil, err
	}
	flows, outcomes := make([]droprate.Flow, len(state.Subscribers)*state.Policy.Flows), p.Subscriptions
	for i, subscriber := range state.Subscribers {
		for j, asked := range subscriber.Subscriptions {
			f := &flows[i*state.Policy.Flows+outcomes[j].Flow]
			f.Class, f.Load, f.Weight = outcomes[j].Priority, f.Load+outcomes[j].BitRate/p.Links[0].Bandwidth, f.Weight+asked.Utility.Weight
		}
		outcomes = outcomes[len(subscriber.Subscriptions):]
	}
	return flows, nil
}
