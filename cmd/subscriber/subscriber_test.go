package main

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/client"
	"github.com/priodex/priodex/plan"
)

func TestTopicFlag(t *testing.T) {
	weight := func(w float64) plan.Utility { return plan.Utility{Weight: w} }
	for flag, want := range map[string]client.Subscription{
		"a/#":                            {Topic: "a/#"},
		"a/+=2.5":                        {Topic: "a/+", Utility: weight(2.5)},
		"room=1,2/t=3":                   {Topic: "room=1,2/t", Utility: weight(3)},
		"a,delivery=latest,max_rate=0.5": {Topic: "a", Delivery: plan.DeliveryLatest, MaxRate: 0.5},
		"door,latest":                    {Topic: "door", LatestOnly: true},
		"a=5,qos=1,kind=alpha-fair, alpha=2,deadline=50ms,min_success=0.9": {Topic: "a", QoS: 1, MinSuccess: 0.9,
			Deadline: 50 * time.Millisecond, Utility: plan.Utility{Kind: "alpha-fair", Weight: 5, Alpha: 2}},
	} {
		got, err := parseTopic(flag)
		require.NoError(t, err, flag)
		assert.Equal(t, want, got)
	}
	for flag, want := range map[string]string{
		"a=high":             `unlike "high"`,
		"a=0":                "above 0",
		"a=1,5":              `unlike "1,5"`,
		"a=5,deadline=50":    "its unit is missing",
		"a=5,max_rate=fast":  `"fast" is no value for max_rate`,
		"a=5,max_rate=0":     "above 0",
		"a=5,min_succes=0.9": `not "min_succes"`,
	} {
		_, err := parseTopic(flag)
		assert.ErrorContains(t, err, want)
	}
}

func TestTextLines(t *testing.T) {
	for want, event := range map[string]client.Event{
		`a/b 21.5 °C`:           {Topic: "a/b", Payload: []byte("21.5 °C")},
		`a x (recovered)`:       {Topic: "a", Payload: []byte("x"), Recovered: true},
		`a "x (recovered)"`:     {Topic: "a", Payload: []byte("x (recovered)")},
		`"a b" "\x1b[2J\n\xff"`: {Topic: "a b", Payload: []byte("\x1b[2J\n\xff")},
	} {
		assert.Equal(t, want+"\n", string(appendText(nil, event)))
	}
}

func FuzzLinesAreSafeAndExact(f *testing.F) {
	f.Add("a/b=1,qos=1", []byte("plain"))
	f.Add("a", []byte("\x1b[2J\u009b\u202e\U000e0001\n"))
	f.Add("a", []byte{0xff, 0})
	f.Fuzz(func(t *testing.T, topic string, payload []byte) {
		_, _ = parseTopic(topic)
		event := client.Event{Topic: topic, Payload: payload}
		for _, line := range [][]byte{appendText(nil, event), appendJSON(nil, event)} {
			require.False(t, strings.ContainsFunc(strings.TrimSuffix(string(line), "\n"), unprintable), "%q", line)
		}
		var decoded struct{ Payload, Encoding string }
		require.NoError(t, json.Unmarshal(appendJSON(nil, event), &decoded))
		if decoded.Encoding == "base64" {
			require.Equal(t, base64.StdEncoding.EncodeToString(payload), decoded.Payload)
		} else {
			require.Equal(t, string(payload), decoded.Payload)
		}
	})
}
