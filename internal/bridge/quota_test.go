package bridge

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestQuotaLastsItsPeriodAndThenStartsAgain(t *testing.T) {
	const bytes, day = 100_000_000, 24 * time.Hour
	start := time.Date(2027, time.January, 15, 0, 0, 0, 0, time.UTC)
	var q quota
	q.configure(&settings{Config: Config{Quota: Quota{Bytes: bytes, Day: 15}}, ranked: true}, new(usage), start)
	flood := func(at time.Duration, top bool) float64 {
		for q.advance(start.Add(at)); q.allows(top, 1000); {
			q.use(1000)
		}
		return float64(q.Used) / bytes
	}
	assert.InDelta(t, 0.009, flood(0, false), 1e-4)
	assert.InDelta(t, 0.459, flood(31*day/2, false), 1e-4)
	assert.InDelta(t, 0.559, flood(31*day/2, true), 1e-4, "the reserve")
	assert.InDelta(t, 0.559, flood(17*day, false), 1e-4, "the others wait until it is whole again")
	assert.InDelta(t, 0.559, flood(-400*day, true), 1e-4, "a clock that went back")
	assert.InDelta(t, 0.9, flood(31*day-1, false), 1e-4)
	assert.InDelta(t, 1, flood(31*day-1, true), 1e-9)
	assert.True(t, q.exhausted())
	assert.InDelta(t, 0.009, flood(31*day, false), 1e-4)
	assert.Equal(t, time.Date(2027, time.March, 15, 0, 0, 0, 0, time.UTC), q.end)
}
