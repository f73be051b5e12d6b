package recovery

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/stat"

	"github.com/priodex/priodex/internal/active/check"
)

const ms = time.Millisecond

func newBackoff(settings Settings) *backoff {
	return &backoff{settings: settings.withDefaults(), random: seeded(1)}
}

func TestCongestionTests(t *testing.T) {
	reply := check.Reply{Bound: 100 * ms}
	for test, limit := range map[string]time.Duration{Fixed: 200 * ms, Announced: 150 * ms, Average: 70 * ms} {
		b := newBackoff(Settings{Congestion: test})
		for range 50 {
			b.measure(reply, 50*ms)
		}
		slow := *b
		assert.False(t, b.measure(reply, limit-5*ms), test)
		assert.True(t, slow.measure(reply, limit+5*ms), test)
		assert.True(t, b.measure(check.Reply{RetryAfter: ms}, ms), "%s: a refusal is congestion", test)
	}
}

func TestAverageTestSeldomFiresOnHealthyReplies(t *testing.T) {
	b, random, alarms := newBackoff(Settings{Congestion: Average}), seeded(3), 0
	for range 1000 {
		if b.measure(check.Reply{}, 300*ms+time.Duration(random.NormFloat64()*float64(50*ms))) {
			alarms++
		}
	}
	assert.Less(t, alarms, 30)
}

func TestStartingValues(t *testing.T) {
	for start, want := range map[string]time.Duration{Announced: 700 * ms, CalmInterval: 2000 * ms, LastBackoff: 900 * ms} {
		b := newBackoff(Settings{Backoff: start})
		b.grow(time.Second, 0)
		assert.Equal(t, 100*ms, b.value, "%s: with nothing known it is the least", start)
		b.grow(time.Second, 900*ms)
		b.measure(check.Reply{Pace: 700 * ms}, ms)
		b.calm(3 * time.Second)
		assert.Zero(t, b.value)
		b.grow(time.Second, 0)
		assert.Equal(t, want, b.value, start)
	}
}

func TestBackoffGrowsToItsBoundWithJitter(t *testing.T) {
	b := newBackoff(Settings{Beta: 3})
	assert.Zero(t, b.draw())
	for _, want := range []float64{0.1, 0.3, 0.9, 2.7, 4, 4} {
		b.grow(time.Second, 0)
		assert.InDelta(t, want, b.value.Seconds(), 1e-6)
	}
	draws := make([]float64, 10000)
	for i := range draws {
		draws[i] = b.draw().Seconds()
		assert.GreaterOrEqual(t, draws[i], 0.0)
	}
	mean, deviation := stat.MeanStdDev(draws, nil)
	assert.InEpsilon(t, 4, mean, 0.02)
	assert.InEpsilon(t, 4*jitter, deviation, 0.03)

	b.settings.Backoff = Off
	assert.Zero(t, b.draw())
}
