package upstream

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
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

// memoryStore is a Store that outlives a harness.
type memoryStore struct {
	mu      sync.Mutex
	filters map[string]byte
}

func (m *memoryStore) Filters() map[string]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.filters)
}

func (m *memoryStore) PutFilter(name string, qos byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.filters[name] = qos
}

func (m *memoryStore) DeleteFilter(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.filters, name)
}

func (*memoryStore) AfterSync(done func()) { done() }

func TestALaterProcessInheritsTheSessionOnlyWithAStore(t *testing.T) {
	t.Parallel()
	for _, line := range []string{"", "use_username_as_clientid true"} {
		server, store := mqtttest.Mosquitto(t, line), &memoryStore{filters: map[string]byte{}}
		config := Config{URL: server.Address, Username: "gateway", ClientID: "gateway", Store: store}
		peer, first := mqtttest.Connect(t, "peer@"+server.Address), connect(t, config)
		for _, filter := range []string{"a/#", "a/+", "unwanted"} {
			first.join(filter, 1)
		}
		first.stop()
		peer.Send("a/1", 1, false, "meanwhile")

		second := start(t, config, func(g *harness) {
			g.Subscribe("a/#", 1, nil, nil)
			g.Subscribe("a/+", 1, nil, nil)
		})
		testenv.Await(t, "the unwanted filter to go", func() bool { return len(store.Filters()) == 2 })
		peer.Send("unwanted", 1, false, "")
		peer.Send("a/end", 1, false, "")
		second.events.Expect(t, "a/1=meanwhile", "a/end=")
		second.stop()

		peer.Send("a/2", 1, false, "for nobody")
		config.Store = nil
		third := connect(t, config)
		third.join("end", 1)
		peer.Send("end", 1, false, "")
		third.events.Expect(t, "end=")
	}
}

func TestBrokersThatAllowOneConnection(t *testing.T) {
	t.Parallel()
	for name, address := range map[string]string{
		"it evicts the older":    mqtttest.Mosquitto(t, "use_username_as_clientid true").Address,
		"it refuses a client id": mqtttest.StartAWS(t, mqtttest.AWSOptions{ClientIDs: []string{"gateway"}}).Address,
		"it hangs up on one": mqtttest.Censor(t, mqtttest.Mosquitto(t).Address, func(p packet.Packet) mqtttest.Verdict {
			if hello, ok := p.(*packet.Connect); ok && hello.ClientID != "gateway" {
				return mqtttest.HangUp
			}
			return mqtttest.Pass
		}),
	} {
		g := connect(t, Config{URL: address, Username: "site", ClientID: "gateway"})
		g.join("a", 1)
		require.NoError(t, g.result(g.publish(Event{Topic: "a", Payload: []byte("1"), QoS: 1})), name)
		g.events.Expect(t, "a=1")
		assert.Equal(t, 1, g.Limits().Connections, name)
		assert.NotContains(t, g.log.String(), "no connection", name)
	}
}

func TestBrokerThatAllowsTwoConnections(t *testing.T) {
	t.Parallel()
	g := connect(t, Config{URL: mqtttest.StartAWS(t, mqtttest.AWSOptions{ClientIDs: []string{"g", "g-pub"}}).Address, ClientID: "g"})
	g.join("a", 1)
	testenv.Await(t, "the third to be given up", func() bool { return g.Limits().Connections == 2 })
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
