package plan_test

import (
	"encoding/csv"
	"encoding/json"
	"os"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func scenario(t testing.TB, name string) (state plan.State) {
	t.Helper()
	data, err := os.ReadFile("../scenarios/" + name)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &state))
	return state
}

func compute(t testing.TB, state plan.State) *plan.Plan {
	t.Helper()
	p, err := plan.Compute(state, plan.Options{})
	require.NoError(t, err)
	return p
}

// The expected figures come from an independent calculation.
func TestFireEqualsExpected(t *testing.T) {
	file, err := os.Open("testdata/fire.expected.csv")
	require.NoError(t, err)
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	require.NoError(t, err)
	require.Len(t, rows, 1+8*9)

	state := scenario(t, "fire.json")
	for _, row := range rows[1:] {
		state.Policy.Priority, state.Policy.Drop = plan.PriorityPolicy(row[0]), plan.DropPolicy(row[1])
		p := compute(t, state)
		var count, success, delay float64
		for _, out := range p.Subscriptions {
			if strconv.Itoa(out.Priority) == row[4] {
				count, success, delay = count+1, success+out.SuccessRate, delay+*out.DelayMS
			}
		}
		for column, got := range map[int]float64{2: p.Utility, 3: p.MaxUtility, 5: count, 6: success / count, 7: delay / count} {
			want, err := strconv.ParseFloat(row[column], 64)
			require.NoError(t, err)
			assert.InDelta(t, want, got, 1e-6, "%s of %v", rows[0][column], row)
		}
	}
}
