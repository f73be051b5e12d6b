package smartspace

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/chart"
)

func TestPeakRate(t *testing.T) {
	r := Result{Checks: []time.Duration{0, 2*Slice - 1, 2 * Slice, 2*Slice + 1, time.Second}}
	assert.Equal(t, 30.0, r.PeakRate(Slice))
	assert.Equal(t, 4.0, r.PeakRate(time.Second))
}

func TestReportsAreWritten(t *testing.T) {
	trial := Trial{Mode: Modes[0], Clients: 10, Duration: time.Second}
	rows, charts := ReportTrials([]Result{{Trial: trial, Updates: 1, Delivered: 0.2, Delays: []float64{0.05, 0.25},
		Checks: []time.Duration{0}, CheckRates: []float64{1, 3}}})
	var text strings.Builder
	require.NoError(t, rows.WriteText(&text))
	assert.Regexp(t, `no checks +20.0% +0 +150 +250 +2 +1 +10 `, text.String())
	assert.InDeltaSlice(t, []float64{90, 90, 80}, charts[0].Series[0].Y[:3], 1e-9)

	_, more := ReportStrategies(CompareStrategies(100, 1))
	assert.NoError(t, chart.Save(filepath.Join(t.TempDir(), "plots.svg"), append(charts, more...)...))
}
