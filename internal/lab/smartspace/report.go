package smartspace

import (
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/priodex/priodex/internal/active/recovery"
	"github.com/priodex/priodex/internal/cli/table"
	"github.com/priodex/priodex/internal/lab/chart"
)

// ReportStrategies gives a comparison of strategies as a table and plots.
func ReportStrategies(results []StrategyResult) (*table.Table, []chart.Chart) {
	rows := table.New("strategy", "interval_s", "losses_per_check", "unnoticed_s")
	traces := chart.Chart{Title: "The first intervals", XLabel: "check", YLabel: "interval (s)"}
	means := chart.Chart{Title: "Means in the long run", XLabel: "interval (s)", YLabel: "from a loss to its check (s)"}
	for _, r := range results {
		rows.Add(r.Name, table.Number(r.Interval, 1), table.Number(r.Losses, 2), table.Number(r.Unnoticed, 1))
		means.Series = append(means.Series, chart.Series{Name: r.Name, X: []float64{r.Interval}, Y: []float64{r.Unnoticed}, Style: chart.Points})
		if slices.Contains([]string{recovery.AIMD, recovery.Weighted, recovery.Estimated}, r.Name) {
			traces.Series = append(traces.Series, chart.Series{Name: r.Name, Y: r.Trace, Style: chart.Line})
		}
	}
	return rows, []chart.Chart{traces, means}
}

// ReportTrials gives trials as a table, and two plots for each size of population.
func ReportTrials(results []Result) (*table.Table, []chart.Chart) {
	rows := table.New("sensors", "clients", "mode", "delivered", "duplicates", "mean_ms", "p99_ms",
		"checks/s", "peak_1s", "peak_100ms", "refused", "resent", "lookups")
	var charts []chart.Chart
	for i, r := range results {
		rows.Add(r.Sensors, r.Clients, r.Mode.Name, table.Percent(r.Delivered), r.Duplicates,
			table.Number(1000*stat.Mean(r.Delays, nil), 0), table.Number(1000*r.Delay(0.99), 0),
			table.Number(stat.Mean(r.CheckRates, nil), 0), table.Number(r.PeakRate(time.Second), 0),
			table.Number(r.PeakRate(Slice), 0), r.Refused, r.Resent, r.Lookups)
		if i == 0 || r.Clients != results[i-1].Clients {
			size := fmt.Sprintf("%d sensors, %d clients", r.Sensors, r.Clients)
			charts = append(charts,
				chart.Chart{Title: "Updates still missing: " + size, XLabel: "time since publication (s)", YLabel: "missing (%)"},
				chart.Chart{Title: "Checks at the gateway: " + size, XLabel: "time (s)", YLabel: "checks a second"})
		}
		missing, rates := &charts[len(charts)-2], &charts[len(charts)-1]
		missing.Series, rates.Series = append(missing.Series, r.missingSeries()), append(rates.Series, r.rateSeries())
	}
	return rows, charts
}

func (r Result) missingSeries() chart.Series {
	series := chart.Series{Name: r.Mode.Name, Style: chart.Line}
	for age := Slice; age <= r.Duration; age += Slice {
		arrived, _ := slices.BinarySearch(r.Delays, age.Seconds())
		series.X = append(series.X, age.Seconds())
		series.Y = append(series.Y, 100*(1-float64(arrived)/float64(r.Updates*r.Clients)))
	}
	return series
}

func (r Result) rateSeries() chart.Series {
	series := chart.Series{Name: r.Mode.Name, Y: r.CheckRates, Style: chart.Line}
	for i := range r.CheckRates {
		series.X = append(series.X, float64(i)*Slice.Seconds())
	}
	return series
}
