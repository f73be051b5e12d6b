// Package figures redraws Figures 6 to 9 of the PrioDeX paper from runs of this planner and simulator.
package figures

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/priodex/priodex/internal/cli/report"
	"github.com/priodex/priodex/internal/cli/table"
	"github.com/priodex/priodex/internal/lab/chart"
	"github.com/priodex/priodex/internal/lab/workload"
	"github.com/priodex/priodex/plan"
)

// Settings say how much work goes into the figures.
type Settings struct {
	// Events is the length of each simulation.
	Events uint64
	Seed   uint64
	// Progress gets a line for each step.
	Progress io.Writer
}

// Draw writes figure6.png to figure9.png into a folder, each beside a CSV file of its points.
func (s Settings) Draw(ctx context.Context, folder string) error {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	for i, figure := range []func(context.Context) ([]chart.Chart, error){s.approach, s.priorities, s.dropRates, s.validation} {
		charts, err := figure(ctx)
		if err != nil {
			return err
		}
		path := filepath.Join(folder, fmt.Sprintf("figure%d", 6+i))
		if err := errors.Join(chart.Save(path+".png", charts...), points(charts).SaveCSV(path+".csv")); err != nil {
			return err
		}
		fmt.Fprintf(s.Progress, "wrote %s.png\n", path)
	}
	return nil
}

func points(charts []chart.Chart) *table.Table {
	t := table.New("panel", "series", "x", "y", "error")
	for _, c := range charts {
		name := ""
		for _, series := range c.Series {
			if series.Name == "" {
				series.Name = name + ", simulated"
			}
			name = series.Name
			for i, y := range series.Y {
				spread := math.NaN()
				if i < len(series.Error) {
					spread = series.Error[i]
				}
				t.Add(c.Title, name, series.X[i], y, spread)
			}
		}
	}
	return t
}

// table2 is the paper's workload, with the exponential sizes of its simulator.
func (s Settings) table2() workload.Settings {
	settings := workload.Default
	settings.SizeCV, settings.Seed = 1, s.Seed
	return settings
}

func (s Settings) simulate(ctx context.Context, settings workload.Settings, priority plan.PriorityPolicy, drop plan.DropPolicy) (*plan.Plan, error) {
	state, err := settings.Draw()
	if err != nil {
		return nil, err
	}
	state.Policy.Priority, state.Policy.Drop = priority, drop
	return plan.Simulate(ctx, state, plan.Options{Seed: s.Seed}, s.Events)
}

// byClass is a series with a point for each class of a plan's link.
func byClass(name string, p *plan.Plan, value func(plan.ClassPlan) float64) chart.Series {
	series := chart.Series{Name: name}
	for _, class := range p.Links[0].Classes {
		series.X, series.Y = append(series.X, float64(class.Priority)), append(series.Y, value(class))
	}
	return series
}

func measuredDelay(class plan.ClassPlan) float64 { return report.Value(class.DelayMS) }

// approach is Figure 6: what priorities and then drop rates do on an overloaded link.
func (s Settings) approach(ctx context.Context) ([]chart.Chart, error) {
	success := chart.Chart{Title: "6a. Delivered share at load 1.7", XLabel: "class", YLabel: "share"}
	delay := chart.Chart{Title: "6b. Mean delay at load 1.7", XLabel: "class", YLabel: "ms", LogY: true}
	for i, run := range []struct {
		name     string
		priority plan.PriorityPolicy
		drop     plan.DropPolicy
	}{
		// Classes drawn at random would order the queue, so the baseline has a single one.
		{"no priorities", plan.PriorityNone, plan.DropNone},
		{"priorities only", plan.PriorityGreedy, plan.DropNone},
		{"exponential drops", plan.PriorityGreedy, plan.DropExponential},
		{"optimized drops", plan.PriorityGreedy, plan.DropOptimized},
	} {
		p, err := s.simulate(ctx, s.table2(), run.priority, run.drop)
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(s.Progress, "figure 6 [%d/4] %s: utility %.3f of the maximum\n", i+1, run.name, p.Utility/p.MaxUtility)
		shares := byClass(run.name, p, func(class plan.ClassPlan) float64 { return class.SuccessRate })
		delays := byClass(run.name, p, measuredDelay)
		if run.priority == plan.PriorityNone {
			for _, level := range []*chart.Series{&shares, &delays} {
				level.X, level.Y, level.Style = []float64{0, 8}, []float64{level.Y[0], level.Y[0]}, chart.Dashed
			}
		}
		success.Series, delay.Series = append(success.Series, shares), append(delay.Series, delays)
	}
	return []chart.Chart{success, delay}, nil
}

// validation is Figure 9: the model against the simulator.
func (s Settings) validation(ctx context.Context) ([]chart.Chart, error) {
	charts := []chart.Chart{
		{Title: "9a. Model (lines) and simulation (points), by load", XLabel: "class", YLabel: "mean delay, ms", LogY: true},
		{Title: "9b. The same at load 1.7, by subscribers", XLabel: "class", YLabel: "mean delay, ms", LogY: true},
	}
	runs := []struct {
		panel, subscribers, telemetry, alerts int
		load                                  float64
	}{
		{0, 10, 21, 15, 0.6}, {0, 10, 42, 24, 0.95}, {0, 10, 70, 42, 1.7},
		{1, 1, 70, 42, 1.7}, {1, 10, 70, 42, 1.7}, {1, 20, 70, 42, 1.7}, {1, 50, 70, 42, 1.7}, {1, 100, 70, 42, 1.7},
	}
	for i, run := range runs {
		settings, drop, name := s.table2(), plan.DropNone, fmt.Sprint("load ", run.load)
		settings.Subscribers, settings.Telemetry, settings.Alerts, settings.Load = run.subscribers, run.telemetry, run.alerts, run.load
		if run.load > 1 {
			drop = plan.DropExponential
		}
		if run.panel == 1 {
			name = fmt.Sprint("subscribers: ", run.subscribers)
		}
		p, err := s.simulate(ctx, settings, plan.PriorityGreedy, drop)
		if err != nil {
			return nil, err
		}
		model := byClass(name, p, func(class plan.ClassPlan) float64 { return report.Value(class.Sample.PredictedDelayMS) })
		measured := byClass("", p, measuredDelay)
		measured.Error = byClass("", p, func(class plan.ClassPlan) float64 { return report.Value(class.Sample.DelayErrorMS) }).Y
		model.Style, measured.Style, measured.SameColor = chart.Line, chart.Points, true
		charts[run.panel].Series = append(charts[run.panel].Series, model, measured)
		var worst float64
		for class := range model.Y {
			worst = max(worst, math.Abs(model.Y[class]/measured.Y[class]-1))
		}
		fmt.Fprintf(s.Progress, "figure 9 [%d/%d] %s: the model is within %.1f%% in every class\n", i+1, len(runs), name, 100*worst)
	}
	return charts, nil
}
