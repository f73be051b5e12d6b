package chart_test

import (
	"image/png"
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/chart"
)

var awkward = []chart.Chart{
	{Title: "lines", XLabel: "class", YLabel: "ms", LogY: true, Series: []chart.Series{
		{Name: "<model>", Y: []float64{0.4, 3, math.Inf(1), 200}, Style: chart.Line},
		{Name: "measured", Y: []float64{0, 3.1, math.NaN(), 190}, Error: []float64{0, 5, 0, 20}, Style: chart.Points, SameColor: true},
	}},
	{Title: "bars", Categories: []string{"a", "b"}, Series: []chart.Series{
		{Name: "one", Y: []float64{0.5, 0.9}, Error: []float64{0.1, 0.1}}, {Name: "two", Y: []float64{math.NaN(), 0.3}},
	}},
	{Title: "nothing", LogX: true, LogY: true, Series: []chart.Series{{Name: "empty", Error: []float64{1}}}},
	{Title: "one point", Series: []chart.Series{{X: []float64{5}, Y: []float64{0}}}},
}

func TestDrawsAroundValuesThatDoNotFit(t *testing.T) {
	path := filepath.Join(t.ArtifactDir(), "chart.png")
	require.NoError(t, chart.Save(path, awkward...))
	file, err := os.Open(path)
	require.NoError(t, err)
	defer file.Close()
	picture, err := png.Decode(file)
	require.NoError(t, err)
	assert.Greater(t, picture.Bounds().Dx(), 1000)
}

func TestNamesStayTextInSVG(t *testing.T) {
	path := filepath.Join(t.TempDir(), "chart.svg")
	require.NoError(t, chart.Save(path, awkward[0]))
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Contains(t, string(data), "&lt;model&gt;")
}

func TestRefusesAnUnknownFormat(t *testing.T) {
	assert.ErrorContains(t, chart.Save("chart.bmp", awkward[0]), "bmp")
}
