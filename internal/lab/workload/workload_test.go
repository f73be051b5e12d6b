package workload_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/workload"
	"github.com/priodex/priodex/plan"
)

func TestDrawFollowsTable2(t *testing.T) {
	state, err := workload.Default.Draw()
	require.NoError(t, err)
	p, err := plan.Compute(state, plan.Options{})
	require.NoError(t, err)
	assert.Len(t, p.Subscriptions, 1120)
	assert.InDelta(t, 1.7, p.Links[0].OfferedLoad, 1e-6)
	require.Len(t, state.Topics, 200)
	for _, telemetry := range state.Topics[:140] {
		assert.True(t, telemetry.Rate >= 4 && telemetry.Rate <= 7 && telemetry.Size >= 90 && telemetry.Size <= 500, telemetry)
	}
	for _, alert := range state.Topics[140:] {
		assert.True(t, alert.Rate >= 3 && alert.Rate <= 5 && alert.Size >= 500 && alert.Size <= 1100, alert)
	}
}

func TestDrawRefusesWhatTheTableLacks(t *testing.T) {
	settings := workload.Default
	settings.Alerts = 61
	_, err := settings.Draw()
	assert.ErrorContains(t, err, "60 alert topics")
}
