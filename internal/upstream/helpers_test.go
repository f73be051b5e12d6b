package upstream

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const copying = "allow_duplicate_messages true"

// eachBroker runs a test against brokers that differ in how they treat overlapping filters.
func eachBroker(t *testing.T, test func(t *testing.T, g *harness, peer *mqtttest.Peer)) {
	t.Parallel()
	for name, line := range map[string]string{"mosquitto": "allow_duplicate_messages false", "mosquitto sending copies": copying} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address := mqtttest.Mosquitto(t, line, "max_queued_messages 100000").Address
			test(t, connect(t, Config{URL: address}), mqtttest.Connect(t, address))
		})
	}
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		b := embedded(t)
		test(t, connect(t, Config{Dial: b.Dial}), mqtttest.Connect(t, b.Addr().String()))
	})
}

func embedded(t testing.TB) *broker.Broker {
	b, err := broker.Start(broker.Config{Address: "127.0.0.1:0"})
	require.NoError(t, err)
	t.Cleanup(func() { b.Close() })
	return b
}

// harness stands in for the gateway.
type harness struct {
	*Broker
	t      testing.TB
	events mqtttest.Inbox
	log    testenv.Output
	stop   func()
}

func start(t testing.TB, config Config) *harness {
	g := &harness{t: t}
	config.Logger = slog.New(slog.NewTextHandler(&g.log, nil))
	if config.Events == nil {
		config.Events = func(events []Event) {
			for _, e := range events {
				switch {
				case e.TooLarge:
					e.Payload = []byte("too large")
				case e.Retained:
					e.Topic = "retained " + e.Topic
				}
				g.events.Add(e.Topic, e.Payload)
			}
		}
	}
	var err error
	g.Broker, err = New(config)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		g.Run(ctx)
	}()
	g.stop = func() { cancel(); <-stopped }
	t.Cleanup(func() {
		if g.stop(); t.Failed() {
			t.Log(g.log.String())
		}
	})
	return g
}

func connect(t testing.TB, config Config) *harness {
	g := start(t, config)
	g.awaitConnected(true)
	return g
}

func (g *harness) awaitConnected(want bool) {
	g.t.Helper()
	testenv.Await(g.t, "the connection to change", func() bool { return g.Connected() == want })
}

func (g *harness) result(c chan error) error {
	g.t.Helper()
	select {
	case err := <-c:
		return err
	case <-time.After(testenv.Patience):
		g.t.Fatal("no callback came")
		return nil
	}
}

func (g *harness) ask(filter string, qos byte) (*Subscription, *mqtttest.Inbox, chan error) {
	retained, ready := &mqtttest.Inbox{}, make(chan error, 1)
	s := g.Subscribe(filter, qos, func(_ byte, err error) { ready <- err }, func(e Event) { retained.Add(e.Topic, e.Payload) })
	return s, retained, ready
}

// join subscribes, and returns the subscription with its retained messages.
func (g *harness) join(filter string, qos byte) (*Subscription, *mqtttest.Inbox) {
	g.t.Helper()
	s, retained, ready := g.ask(filter, qos)
	require.NoError(g.t, g.result(ready))
	return s, retained
}

func (g *harness) publish(e Event) chan error {
	g.t.Helper()
	done := make(chan error, 1)
	require.NoError(g.t, g.Publish(e, func(err error) { done <- err }))
	return done
}
