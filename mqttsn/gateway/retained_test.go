package gateway

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func (w *world) retain(count int, qos byte) {
	for i := range count {
		name := fmt.Sprint("a/", i)
		w.retained[name] = upstream.Event{Topic: name, Payload: []byte(name), QoS: qos, Retained: true}
	}
}

// collectSet answers packets as a client with a table of topic ids does, until none has come for
// a while. It returns each topic's events, and the most packets that were ever waiting for it.
func (d *device) collectSet(names map[uint16]string) (got map[string][]string, burst int) {
	got = map[string][]string{}
	for idle := 0; idle < 500; idle++ {
		for len(d.inbox) > 0 {
			batch := d.inbox
			d.inbox, burst, idle = nil, max(burst, len(batch)), 0
			for _, a := range batch {
				switch a.Type {
				case mqttsn.Register:
					names[a.TopicID] = a.Topic
				case mqttsn.Publish:
					got[names[a.TopicID]] = append(got[names[a.TopicID]], string(a.Data))
				}
				if answer, ok := acknowledgement(a.packet); ok {
					d.post(answer)
				}
			}
			d.w.settle()
		}
		d.w.advance(10 * time.Millisecond)
	}
	return got, burst
}

func TestRetainedSetArrivesWholeAtTheClientsPace(t *testing.T) {
	for _, test := range []struct {
		count  int
		qos    mqttsn.QoS
		limits Limits
		policy *Policy
	}{
		{count: 12_500, qos: 1},
		{count: 70_000}, // more than there are topic ids
		{count: 3000, limits: Limits{Topics: 500, Queue: 10}},
		{count: 3000, policy: &Policy{Links: []Link{{Name: "narrow", Bandwidth: 64_000, Buffer: 10, Classes: 1, Overhead: 49}}}},
	} {
		t.Run(strconv.Itoa(test.count), func(t *testing.T) {
			w := newWorld(t, Config{Limits: test.limits})
			if test.policy != nil {
				w.enforce(*test.policy)
			}
			w.retain(test.count, 1)
			d, names := w.client(1, 0), map[uint16]string{}
			for range 2 { // the second time, the client knows the ids already
				d.subscribe("a/#", test.qos)
				got, burst := d.collectSet(names)
				require.Equal(t, test.count, len(got))
				for name, events := range got {
					require.Equal(t, []string{name}, events)
				}
				assert.LessOrEqual(t, burst, 2*retainedBurst)
				if test.count > 20_000 {
					break
				}
			}
			assert.Empty(t, w.discarded())
			assert.Zero(t, w.backlogBytes)
		})
	}
}

func TestLiveEventIsNotFollowedByAnOlderRetainedOne(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Topics: 100}})
	w.retain(1000, 0)
	d := w.client(1, 0, "a/#")
	w.emit("a/999", 0, "live")
	got, _ := d.collectSet(map[uint16]string{})
	assert.Len(t, got, 1000)
	assert.Equal(t, []string{"live"}, got["a/999"])
}

func TestBacklogGoesWithItsClient(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Topics: 100}})
	w.retain(1000, 0)
	d := w.client(1, 0, "a/#")
	require.NotZero(t, w.backlogBytes)
	d.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect)
	assert.Zero(t, w.backlogBytes)
	assert.Empty(t, w.backlogged)
}
