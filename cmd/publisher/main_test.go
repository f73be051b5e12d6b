package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func TestTopicFlag(t *testing.T) {
	for flag, want := range map[string]plan.Topic{
		"a/b=4.5":       {Name: "a/b", Rate: 4.5, Size: 100},
		"room=1:a=10:0": {Name: "room=1:a", Rate: 10},
	} {
		got, err := parseTopic(flag)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for flag, want := range map[string]string{
		"a": "NAME=RATE", "7": "NAME=RATE", "a=fast": "NAME=RATE", "a/#=1": "wildcard", "a=-1": "rate", "a=NaN": "rate",
		"a=1:-5": "size", "a=1:999999999": "size",
	} {
		_, err := parseTopic(flag)
		assert.ErrorContains(t, err, want, flag)
	}
}

func FuzzTopicFlag(f *testing.F) {
	f.Add("a/b=4.5:110")
	f.Fuzz(func(t *testing.T, flag string) {
		if topic, err := parseTopic(flag); err == nil {
			require.True(t, topic.Name != "" && topic.Rate >= 0 && topic.Size >= 0)
		}
	})
}
