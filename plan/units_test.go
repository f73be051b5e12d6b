package plan_test

import (
	"encoding/json"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

var bandwidths = map[string]plan.Bandwidth{
	"320kbit": 320e3, "10 Mbit/s": 10e6, "10mbps": 10e6, "1.5 Gbps": 1.5e9, "9600": 9600, "9600bps": 9600, " 2 MBit ": 2e6,
	"1e6": 1e6, "10M": 10e6, "10Mb": 10e6, "10 Mb/s": 10e6, "1 Kibit": 1024, "5\u00a0kbits/sec": 5000, ".5mbit": 5e5,
}

var unclearBandwidths = map[string]string{
	"10MB": "bytes", "10 MBps": "bytes", "10MB/s": "bytes", "10MBPS": "bytes", "10mb": "bytes", "3 kbyte/s": "bytes", "1KiB": "bytes",
	"1,5 Mbit": "comma", "1,500kbit": "comma", "-1kbit": "negative", "10 furlongs": `"furlongs" is unknown`, "10 mps": "unknown",
	"": "a number and a unit", "fast": "a number and a unit", "NaN": "a number and a unit", "1 000 kbit": "a number and a unit", "1e999": "too large",
}

func TestParseBandwidth(t *testing.T) {
	for text, want := range bandwidths {
		got, err := plan.ParseBandwidth(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for text, cause := range unclearBandwidths {
		_, err := plan.ParseBandwidth(text)
		assert.ErrorContains(t, err, cause, text)
	}
}

func TestLinkRoundTripsThroughJSON(t *testing.T) {
	var link plan.Link
	require.NoError(t, json.Unmarshal([]byte(`{"name": "r", "bandwidth": "1.5 Mbit/s", "headroom": "auto", "delay": "1.5 ms"}`), &link))
	assert.Equal(t, plan.Link{Name: "r", Bandwidth: 1.5e6, Headroom: &plan.Headroom{Auto: true}, Delay: plan.Duration(1500 * time.Microsecond)}, link)
	data, err := json.Marshal(link)
	require.NoError(t, err)
	assert.JSONEq(t, `{"name": "r", "bandwidth": 1500000, "headroom": "auto", "delay": "1.5ms"}`, string(data))

	require.NoError(t, json.Unmarshal([]byte(`{"headroom": "5%", "delay": 0}`), &link))
	assert.Equal(t, plan.Headroom{Share: 0.05}, *link.Headroom)
	assert.Zero(t, link.Delay)
	for document, cause := range map[string]string{
		`{"delay": 50}`: "a unit", `{"delay": "1,5ms"}`: "comma", `{"delay": "1 5ms"}`: "not a duration",
		`{"headroom": "some"}`: `or "auto"`, `{"headroom": "NaN"}`: "not a headroom", `{"bandwidth": true}`: "not a bandwidth",
	} {
		assert.ErrorContains(t, json.Unmarshal([]byte(document), &link), cause, document)
	}
}

func FuzzUnits(f *testing.F) {
	for text := range bandwidths {
		f.Add(text)
	}
	for text := range unclearBandwidths {
		f.Add(text)
	}
	f.Add("1h 30m")
	f.Add("12.5%")
	f.Fuzz(func(t *testing.T, text string) {
		if rate, err := plan.ParseBandwidth(text); err == nil {
			require.True(t, rate >= 0 && !math.IsInf(float64(rate), 0))
			survivesJSON(t, rate)
		} else {
			require.NotContains(t, err.Error(), "\x1b")
			require.Less(t, len(err.Error()), 1000, strconv.Quote(text))
		}
		var span plan.Duration
		if span.UnmarshalText([]byte(text)) == nil {
			survivesJSON(t, span)
		}
		var headroom plan.Headroom
		if headroom.UnmarshalJSON([]byte(text)) == nil {
			survivesJSON(t, headroom)
		}
	})
}

func survivesJSON[T any](t *testing.T, value T) {
	data, err := json.Marshal(value)
	require.NoError(t, err)
	var back T
	require.NoError(t, json.Unmarshal(data, &back))
	require.Equal(t, value, back)
}
