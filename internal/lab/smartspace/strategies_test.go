package smartspace

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// The figures are from an independent simulation of 200,000 checks.
func TestStrategiesInTheLongRun(t *testing.T) {
	got := map[string]StrategyResult{}
	for _, result := range CompareStrategies(200_000, 1) {
		got[result.Name] = result
		t.Logf("%-12s %.2f s, %.3f losses, %.1f s unnoticed", result.Name, result.Interval, result.Losses, result.Unnoticed)
	}
	for name, want := range map[string][2]float64{
		"weighted": {26.4, 1.31}, "halving": {14.3, 0.71}, "random": {20, 1}, "constant": {20, 1},
	} {
		assert.InDelta(t, want[0], got[name].Interval, 0.15, name)
		assert.InDelta(t, want[1], got[name].Losses, 0.015, name)
	}
}
