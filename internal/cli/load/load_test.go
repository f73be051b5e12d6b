package load

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
	"gonum.org/v1/gonum/stat"

	"github.com/priodex/priodex/plan"
)

func until(source Source, end time.Duration) (events []Event) {
	for event := range source {
		if event.At >= end {
			break
		}
		events = append(events, event)
	}
	return events
}

func TestPoissonHasTheDeclaredRatesAndSizes(t *testing.T) {
	source := Poisson([]plan.Topic{{Name: "a", Rate: 50, Size: 200, SizeCV: 0.5}, {Name: "b", Rate: 5, Size: 10}, {Name: "idle"}}, 1)
	events := until(source, 1000*time.Second)
	assert.Equal(t, events[:100], until(source, events[100].At), "a source repeats itself")
	var gaps, sizes []float64
	var previous time.Duration
	for _, event := range events {
		if event.Topic == "a" {
			gaps, sizes, previous = append(gaps, (event.At-previous).Seconds()), append(sizes, float64(event.Size)), event.At
		}
	}
	assert.InEpsilon(t, 5000, len(events)-len(gaps), 0.05)
	mean, deviation := stat.MeanStdDev(gaps, nil)
	assert.InEpsilon(t, 0.02, mean, 0.02)
	assert.InEpsilon(t, 0.02, deviation, 0.02)
	mean, deviation = stat.MeanStdDev(sizes, nil)
	assert.InEpsilon(t, 200, mean, 0.02)
	assert.InEpsilon(t, 100, deviation, 0.02)
}

func TestRareTopicsHaveTheirRateFromTheStart(t *testing.T) {
	topics := slices.Repeat([]plan.Topic{{Name: "t", Rate: 0.1}}, 20000)
	assert.InEpsilon(t, 2000, len(until(Poisson(topics, 1), time.Second)), 0.08)
	assert.InEpsilon(t, 2000, len(until(Fixed(topics, 1), time.Second)), 0.08)
}

func TestFixedIsEven(t *testing.T) {
	events := until(Fixed([]plan.Topic{{Name: "a", Rate: 4}}, 1), 10*time.Second)
	require.Len(t, events, 40)
	assert.InDelta(t, 9.75, (events[39].At - events[0].At).Seconds(), 1e-6)
}

func TestStampSurvivesPadding(t *testing.T) {
	now := time.Unix(1700000000, 5)
	payload := Event{Size: 40}.payload(true, 7, now)
	assert.Equal(t, "7 1700000000000000005 ..................", string(payload))
	sequence, sent, ok := ParseStamp(payload)
	assert.True(t, ok && sequence == 7 && sent.Equal(now))
	_, _, ok = ParseStamp([]byte("7 17"))
	assert.False(t, ok)
}

const plainTrace = "time,topic,payload\n0.5,a/b,héllo\n2,c,\"x, y\"\n"

func TestTracesAsPeopleSaveThem(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plainTrace)
	require.NoError(t, err)
	for name, trace := range map[string]string{
		"plain":                 plainTrace,
		"byte-order mark":       "\ufeff" + plainTrace,
		"UTF-16":                utf16,
		"CRLF":                  "time,topic,payload\r\n0.5,a/b,héllo\r\n2,c,\"x, y\"\r\n",
		"semicolons":            "time;topic;payload\n0,5;a/b;héllo\n2;c;x, y\n",
		"quoted decimal commas": "time,topic,payload\n\"0,5\",a/b,héllo\n2,c,\"x, y\"\n",
		"tabs":                  "Time\tTopic\tPayload\n0.5\ta/b\théllo\n2\tc\tx, y\n",
		"title and empty rows":  "Drill of \"May\",,\n\ntime,topic,payload,\n,,\n0.5,a/b,héllo,\n2,c,\"x, y\"\n,,\n",
		"other columns":         "n, payload, topic, time\n1, héllo, a/b, 500ms\n2, \"x, y\", c, 2s\n",
		"dates":                 "time,topic,payload\n2026-01-31T23:59:59Z,a/b,héllo\n2026-02-01T00:00:00.5Z,c,\"x, y\"\n",
	} {
		source, err := ParseTrace([]byte(trace))
		require.NoError(t, err, name)
		assert.Equal(t, []Event{{Topic: "a/b", Payload: "héllo"}, {At: 1500 * time.Millisecond, Topic: "c", Payload: "x, y"}},
			slices.Collect(source), name)
	}
}

func TestBadTracesNameTheLineAndCause(t *testing.T) {
	for trace, want := range map[string]string{
		"0,a,b\n":                                    "needs a header row",
		"time,topic\n0,a\n":                          "line 1: the header needs a column named payload or size",
		"time,topic,size,size\n":                     "two columns named size",
		"time,topic,size\n":                          "no events",
		"title\ntime,topic,size\n0,5,a,10\n":         "line 3: the row has 4 fields",
		"time,topic,size\n\"1,234\",a,1\n":           "could be a fraction or thousands",
		"time;topic;size\n0,5;a;1\n1.234;a;1\n":      "line 3: time \"1.234\" has \".\"",
		"time,topic,size\n2,a,1\n1,a,1\n":            "sort the trace",
		"time,topic,size\n2,a,1\n12:00:00,a,1\n":     "the first row has a number of seconds",
		"time,topic,size\n1700000000000,a,1\n":       "too large",
		"time,topic,size\n01/02/2026 10:00:00,a,1\n": "is not seconds",
		"time,topic,size\n0,a/#,1\n":                 "wildcards",
		"time,topic,size\n0,a,1.200\n":               "not a whole number",
		"time,topic,payload\n0,a,{\"t\":1}\n":        "line 2: bare \"",
	} {
		_, err := ParseTrace([]byte(trace))
		assert.ErrorContains(t, err, want)
	}
}

func FuzzParseTrace(f *testing.F) {
	f.Add([]byte(plainTrace))
	f.Add([]byte("title\ntime;topic;size\n0,5;a;10\n1e1;b;0\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _, _ = ParseStamp(data)
		source, err := ParseTrace(data)
		if err != nil {
			return
		}
		var previous time.Duration
		for event := range source {
			require.GreaterOrEqual(t, event.At, previous)
			require.NotEmpty(t, event.Topic)
			previous = event.At
		}
	})
}
