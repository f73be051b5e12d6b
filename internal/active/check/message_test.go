package check

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var samples = []Message{
	Request{ID: 1},
	Request{ID: 2, Epoch: 7, Have: 70000, Missing: Ranges{{70001, 70003}, {70010, 70010}}, Latest: []string{"a/#", "b"}},
	Reply{ID: 3, Epoch: 7, Have: 5, Last: 90, Unnumbered: 2, Wait: time.Second, Pace: 2 * time.Second,
		Bound: time.Millisecond, Gone: Ranges{{6, 8}}, Superseded: Ranges{{9, 9}, {11, 12}}},
	Reply{ID: 4, Epoch: 7, RetryAfter: 250 * time.Millisecond},
	Resend{Epoch: 7, Number: 1 << 40, Age: time.Second, Topic: "a/b", Payload: []byte{0, 1}},
}

func TestMessagesSurviveTheWire(t *testing.T) {
	for _, sample := range samples {
		decoded, err := Decode(sample.Append(nil))
		require.NoError(t, err)
		assert.Equal(t, sample, decoded)
	}
}

func TestWireFormatIsFixed(t *testing.T) {
	assert.Equal(t, []byte{1, 2, 0, 0, 0, 7, 5, 1, 1, 2, 1, 'b'},
		Request{ID: 2, Epoch: 7, Have: 5, Missing: Ranges{{7, 9}}, Latest: []string{"b"}}.Append(nil))
	assert.Equal(t, []byte{3, 9, 2, 0, 0, 0, 7, 5, 4, 0, 1, 2, 3, 1, 0, 0, 0},
		Reply{ID: 2, Epoch: 7, Have: 5, Last: 9, RetryAfter: 9 * time.Millisecond, Wait: time.Millisecond,
			Pace: 2 * time.Millisecond, Bound: 3 * time.Millisecond, Gone: Ranges{{6, 6}}}.Append(nil))
	assert.Equal(t, []byte{4, 0, 0, 0, 7, 6, 0, 1, 't', 'p'},
		Resend{Epoch: 7, Number: 6, Topic: "t", Payload: []byte("p")}.Append(nil))
}

func TestDecodeRefusesWhatExceedsItsBounds(t *testing.T) {
	for name, data := range map[string][]byte{
		"empty":                   nil,
		"unknown kind":            {9},
		"cut short":               samples[2].Append(nil)[:9],
		"trailing bytes":          append(samples[2].Append(nil), 0),
		"range beyond the window": Request{Missing: Ranges{{2, Window + 1}}}.Append(nil),
		"long filters":            Request{Latest: []string{string(make([]byte, MaxFilterBytes))}}.Append(nil),
	} {
		_, err := Decode(data)
		assert.ErrorIs(t, err, ErrMalformed, name)
	}
}

func TestMessageIDsWrapWithoutZero(t *testing.T) {
	for _, have := range []uint64{0, 60000, idCount - 1, idCount, 5*idCount - 3} {
		for _, ahead := range []uint64{1, 2, 5535, 5536, Window} {
			id := MessageID(have + ahead)
			number, ok := Number(id, have)
			assert.NotZero(t, id)
			assert.True(t, ok)
			assert.Equal(t, have+ahead, number)
			_, ok = Number(id, have+ahead)
			assert.False(t, ok, "an acknowledged id is a duplicate")
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, sample := range samples {
		f.Add(sample.Append(nil))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		message, err := Decode(data)
		if err != nil {
			return
		}
		again, err := Decode(message.Append(nil))
		require.NoError(t, err)
		require.Equal(t, message, again)

		b := newBench(t, Limits{})
		ledger := b.Open("client")
		b.publish("a/b", 0, 20, ledger)
		if request, ok := message.(Request); ok {
			request.Epoch = ledger.epoch
			b.check(ledger, request)
			require.Len(t, b.run().replies, 1)
		}
	})
}
