package e2e

import (
	"encoding/csv"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

func offlinePlan(t *testing.T, args ...string) (p plan.Plan) {
	output := testenv.Run(t, testenv.Binary(t, "coordinator"), append(args, "--format", "json")...)
	require.NoError(t, json.Unmarshal([]byte(output), &p))
	return p
}

func offlineScenario(name string) string { return filepath.Join(testenv.Root(), "scenarios", name) }

func TestPlanAndSimulateCommands(t *testing.T) {
	fire := offlineScenario("fire.json")
	predicted := offlinePlan(t, "plan", fire, "--priority", "cluster", "--drop", "linear")
	assert.InDelta(t, 521.6618, predicted.Utility, 1e-4)
	measured := offlinePlan(t, "simulate", fire, "--priority", "cluster", "--drop", "linear", "--events", "500000")
	assert.InEpsilon(t, predicted.Utility, measured.Utility, 0.005)
	assert.Equal(t, predicted.Subscriptions[0].DelayMS, measured.Subscriptions[0].Sample.PredictedDelayMS)
	assert.NotEqual(t, predicted.Subscriptions[0].DelayMS, measured.Subscriptions[0].DelayMS)

	text := testenv.Run(t, testenv.Binary(t, "coordinator"), "plan", offlineScenario("two-sites.yaml"))
	assert.Contains(t, text, "for its deadline of 50ms")
	assert.Contains(t, text, `the forwarding hop of broker "building"`)
}

func TestPlanCommandNamesABadFlag(t *testing.T) {
	for flag, want := range map[string]string{"--priority=best": "--priority: must be one of none, random", "--headroom=2": "--headroom: must be a share"} {
		output, err := exec.Command(testenv.Binary(t, "coordinator"), "plan", offlineScenario("fire.json"), flag).CombinedOutput()
		require.Error(t, err)
		assert.Contains(t, string(output), want)
	}
}

func TestCompareRanksAGeneratedWorkload(t *testing.T) {
	coordinator, folder := testenv.Binary(t, "coordinator"), t.TempDir()
	file := filepath.Join(folder, "drawn.json")
	require.NoError(t, os.WriteFile(file, []byte(testenv.Run(t, coordinator, "workload", "--deadlines", "--seed", "7")), 0o600))
	rows, err := csv.NewReader(strings.NewReader(testenv.Run(t, coordinator, "compare", file, "--format", "csv", "--out", folder))).ReadAll()
	require.NoError(t, err)
	require.Len(t, rows, 1+5*5+1)
	ofBound := func(row []string) float64 {
		share, err := strconv.ParseFloat(row[5], 64)
		require.NoError(t, err)
		return share
	}
	last := rows[len(rows)-1]
	assert.Equal(t, []string{"deadline", "optimized", "auto"}, last[:3])
	for _, row := range rows[1 : len(rows)-1] {
		assert.Less(t, ofBound(row), ofBound(last), row)
	}
	assert.FileExists(t, filepath.Join(folder, "compare.png"))
}

func TestFiguresCommandDrawsAllFour(t *testing.T) {
	folder := t.TempDir()
	testenv.Run(t, testenv.Binary(t, "coordinator"), "figures", "--events", "50000", "--out", folder)
	for figure, series := range map[string]string{"6": "priorities only", "7": "between", "8": "optimized", "9": "subscribers: 100, simulated"} {
		assert.FileExists(t, filepath.Join(folder, "figure"+figure+".png"))
		points, err := os.ReadFile(filepath.Join(folder, "figure"+figure+".csv"))
		require.NoError(t, err)
		assert.Contains(t, string(points), series)
	}
}
