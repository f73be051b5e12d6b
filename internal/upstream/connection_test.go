package upstream

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/upstream/dial"
)

func TestPublishesArriveInOrder(t *testing.T) {
	eachBroker(t, func(t *testing.T, g *harness, _ *mqtttest.Peer) {
		g.join("a", 2)
		var want []string
		for qos := range byte(3) {
			var last chan error
			for i := range 300 {
				last = g.publish(Event{Topic: "a", Payload: fmt.Append(nil, qos, i), QoS: qos})
				want = append(want, fmt.Sprint("a=", qos, i))
			}
			require.NoError(t, g.result(last))
			g.events.Expect(t, want...)
		}
		require.ErrorContains(t, g.Publish(Event{Topic: "a/+"}, nil), "wildcard")
	})
}

func TestStoppingFlushesAcceptedPublishes(t *testing.T) {
	eachBroker(t, func(t *testing.T, g *harness, peer *mqtttest.Peer) {
		inbox := peer.Listen("a")
		g.publish(Event{Topic: "a", Payload: []byte("1"), QoS: 1})
		g.publish(Event{Topic: "a", Payload: []byte("2")})
		g.stop()
		inbox.Expect(t, "a=1", "a=2")
		assert.ErrorIs(t, g.Publish(Event{Topic: "a"}, nil), ErrOffline)
	})
}

func TestOneClientCannotFillTheQueue(t *testing.T) {
	t.Parallel()
	relay := mqtttest.NewRelay(t, mqtttest.Mosquitto(t).Address)
	g := connect(t, Config{URL: relay.Address, Timeout: 2 * time.Second})
	relay.Freeze(true)
	var accepted, failed atomic.Int64
	flood := Event{Topic: "a", Payload: make([]byte, 60_000), QoS: 1, From: "flood"}
	for ; accepted.Load() < maxQueued; accepted.Add(1) {
		err := g.Publish(flood, func(err error) {
			if assert.ErrorIs(t, err, ErrOffline) {
				failed.Add(1)
			}
		})
		if err != nil {
			require.ErrorIs(t, err, ErrBusy)
			break
		}
	}
	assert.InDelta(t, maxQueuedBytes/2/len(flood.Payload), accepted.Load(), 1)
	flood.From = "another"
	require.ErrorIs(t, g.result(g.publish(flood)), ErrOffline)
	testenv.Await(t, "every publish to fail", func() bool { return failed.Load() == accepted.Load() })
	relay.Cut()
}

func TestBrokerDownAtTheStartAndRestarting(t *testing.T) {
	t.Parallel()
	server := mqtttest.Mosquitto(t)
	server.Stop()
	g := start(t, Config{URL: server.Address})
	_, _, ready := g.ask("a/#", 1)
	g.log.Await(t, "refused")
	require.ErrorIs(t, g.Publish(Event{Topic: "a/b"}, nil), ErrOffline)
	require.Empty(t, ready)

	for round := range 2 {
		server.Start()
		g.awaitConnected(true)
		g.join("in force", 0)
		require.NoError(t, g.result(g.publish(Event{Topic: "a/b", Payload: fmt.Append(nil, round), QoS: 1})))
		g.events.Until(t, fmt.Sprint("a/b=", round))
		server.Stop()
		g.awaitConnected(false)
	}
	require.NoError(t, g.result(ready))
	g.events.Expect(t, "a/b=0", "a/b=1")
}

func TestHungBrokerIsLeftAndRetainedStateCaughtUp(t *testing.T) {
	t.Parallel()
	server := mqtttest.Mosquitto(t, copying)
	relay, peer := mqtttest.NewRelay(t, server.Address), mqtttest.Connect(t, server.Address)
	g := connect(t, Config{URL: relay.Address, Timeout: time.Second, Limits: only311})
	g.join("a/#", 1)
	g.join("a/+", 1)

	relay.Freeze(true)
	require.ErrorIs(t, g.result(g.publish(Event{Topic: "a/b", QoS: 1})), ErrOffline)
	g.log.Await(t, `for=events error="no answer for 1s"`)
	peer.Send("a/door", 1, true, "open")
	relay.Freeze(false)
	g.events.Until(t, "retained a/door=open")
	g.join("in force", 0)
	peer.Send("a/end", 1, false, "")
	g.events.Expect(t, "retained a/door=open", "a/end=")
}

func TestKeptSessionLosesNothingWhenTheConnectionBreaks(t *testing.T) {
	t.Parallel()
	server := mqtttest.Mosquitto(t)
	relay, peer := mqtttest.NewRelay(t, server.Address), mqtttest.Connect(t, server.Address)
	g := connect(t, Config{URL: relay.Address, ClientID: "gateway"})
	g.join("a", 2)
	var want []string
	for i := range 200 {
		if i%50 == 25 {
			g.events.Until(t, fmt.Sprint("a=", i-3))
			relay.Cut()
		}
		peer.Send("a", 2, false, fmt.Sprint(i))
		want = append(want, fmt.Sprint("a=", i))
	}
	g.events.Expect(t, want...)

	g.stop()
	conn, _, err := g.connector.connectKeeping(t.Context(), "")
	require.NoError(t, err)
	conn.Disconnect()
	assert.False(t, conn.Connack.SessionPresent, "a stopped gateway leaves no session to fill up")
}

func TestQoS2PublishesArriveOnceWhenTheConnectionBreaks(t *testing.T) {
	t.Parallel()
	server := mqtttest.Mosquitto(t)
	relay, inbox := mqtttest.NewRelay(t, server.Address), mqtttest.Connect(t, server.Address).Listen("a")
	g := connect(t, Config{URL: relay.Address})
	var want []string
	for round := range 4 {
		var last chan error
		for i := range 100 {
			last = g.publish(Event{Topic: "a", Payload: fmt.Append(nil, round, i), QoS: 2})
			want = append(want, fmt.Sprint("a=", round, i))
		}
		inbox.Until(t, fmt.Sprint("a=", round, 0))
		relay.Cut()
		require.NoError(t, g.result(last))
	}
	inbox.Expect(t, want...)
}

func TestPropertiesPassBothWays(t *testing.T) {
	t.Parallel()
	got := make(chan Event, 1)
	g := connect(t, Config{URL: mqtttest.Mosquitto(t).Address, Events: func(events []Event) { got <- events[0] }})
	g.join("a", 1)
	sent := Event{Topic: "a", Payload: []byte("{}"), QoS: 1, Properties: &message.Properties{
		UTF8: true, ContentType: "application/json", ResponseTopic: "b", CorrelationData: []byte{7},
		User: []message.UserProperty{{Name: "k", Value: "1"}, {Name: "k", Value: "2"}},
	}}
	g.publish(sent)
	assert.Equal(t, sent, <-got)
}

// BenchmarkThroughBroker sends 100-byte events to a broker and takes them back.
func BenchmarkThroughBroker(b *testing.B) {
	for name, limits := range map[string]dial.Limits{"5": {}, "3.1.1": only311} {
		b.Run(name, func(b *testing.B) {
			window, c := make(chan struct{}, 900), Config{URL: mqtttest.Mosquitto(b).Address, Limits: limits}
			c.Events = func(events []Event) {
				for range events {
					<-window
				}
			}
			g, payload := connect(b, c), make([]byte, 100)
			g.join("a/#", 0)
			for b.Loop() {
				window <- struct{}{}
				if err := g.Publish(Event{Topic: "a/b", Payload: payload}, nil); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
