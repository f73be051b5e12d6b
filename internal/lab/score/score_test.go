package score

import (
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/load"
)

func TestScoreOfARunWorkedByHand(t *testing.T) {
	const s = time.Second
	event := func(at time.Duration, topic string) load.Event { return load.Event{At: at, Topic: topic, Size: 51} }
	score := Run{
		Trace: Trace{
			Events: []load.Event{event(0, "a"), event(0, "b"), event(2*s, "a"), event(10*s, "b")},
			Rules:  []Rule{{"a", 3, s}, {"#", 1, 0}},
		},
		Cost: MQTTSN, Bandwidth: 240, // 300 bytes: all of a, and half of b
		Arrivals: []Arrival{{2, 4 * s}, {0, s}, {0, 3 * s}},
	}.Score()
	assert.InDelta(t, 3*math.Log(1.5)/(3*math.Log(2)+math.Log(1.5)), score.OfBound, 1e-9)
	assert.Equal(t, []string{"b"}, score.Silent)
	assert.Equal(t, []string{"b"}, score.OldValue)
	assert.Equal(t, 10*s, score.LongestSilence)
	assert.InDelta(t, (3*(0.5+2)/10+50.0/10)/4, score.Staleness.Seconds(), 1e-6)
	assert.InDelta(t, 2.0/3, score.LinkUsed, 1e-9)
	assert.Equal(t, RuleScore{Rule{"a", 3, s}, 2, 2, 1, s, 2 * s, 2 * s}, score.Rules[0])
}

func TestGeneratorsAreSeededAndOverloadTheLink(t *testing.T) {
	for name, generate := range Generators {
		trace := generate(1, 40*time.Second)
		require.Equal(t, trace, generate(1, 40*time.Second))
		require.NotEqual(t, trace, generate(2, 40*time.Second))
		run := Run{Trace: trace, Cost: MQTTSN, Bandwidth: 128e3}
		for i, event := range trace.Events {
			run.Arrivals = append(run.Arrivals, Arrival{i, event.At})
		}
		score := run.Score()
		t.Log(name, score)
		assert.Greater(t, score.LinkUsed, 3.0, name)
		assert.Zero(t, score.Staleness+score.LongestSilence, name)
		run.Bandwidth = 1e7
		assert.InDelta(t, 1, run.Score().OfBound, 1e-9, name)
	}
}

func TestOpenChoosesRulesByTopic(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace.csv")
	require.NoError(t, os.WriteFile(path, []byte("time,topic,size\n5,n2k/3/1/1,60\n7,n2k/2/1/1,60\n"), 0o600))
	trace, err := Open(path)
	require.NoError(t, err)
	assert.Equal(t, 2*time.Second, trace.Duration())
	assert.Contains(t, trace.Lengthened(time.Second).RulesYAML("latest"),
		`[{topic: "n2k/2/#", utility: {weight: 10}, deadline: 1.5s, delivery: latest}, `)
}
