package mqtt_test

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

var (
	event = mqtttest.Event
	texts = mqtttest.Texts
)

func retained(m message.Message) message.Message {
	m.Retained = true
	return m
}

// site is a server on the embedded broker.
type site struct {
	*mqtt.Server
	t    testing.TB
	hub  *hub.Hub
	log  *testenv.Output
	stop func()
}

// start keeps sessions in records, unless that is nil.
func start(t testing.TB, config mqtt.Config, records store.Store) *site {
	s := &site{t: t, log: &testenv.Output{}}
	logger := slog.New(slog.NewTextHandler(s.log, nil))
	s.hub = hub.New(route.Limits{}, logger)
	var err error
	if records != nil {
		config.Store, err = kept.Open(records, s.hub, logger)
		require.NoError(t, err)
	}
	s.hub.Broker = broker.NewEmbedded(s.hub, config.Store)
	config.Address, config.Hub, config.Logger = "127.0.0.1:0", s.hub, logger
	s.Server, err = mqtt.Listen(config)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, s.hub.Run(ctx)) })
	s.stop = sync.OnceFunc(func() {
		assert.NoError(t, s.Close())
		cancel()
		running.Wait()
		_ = config.Store.Close() // some tests leave the disk failing
	})
	t.Cleanup(s.stop)
	return s
}

func plain(t *testing.T) *site {
	t.Parallel()
	return start(t, mqtt.Config{}, nil)
}

// try connects, whatever the answer.
func (s *site) try(connect packet.Connect) *mqtttest.Wire {
	s.t.Helper()
	return mqtttest.DialWire(s.t, s.Addr().String(), connect)
}

func (s *site) connect(connect packet.Connect) *mqtttest.Wire {
	s.t.Helper()
	w := s.try(connect)
	require.Equal(s.t, packet.Success, w.Connack.Reason)
	return w
}

func (s *site) client() *mqtttest.Wire {
	s.t.Helper()
	return s.connect(packet.Connect{CleanStart: true})
}

func (s *site) subscriber(filter string, qos byte) *mqtttest.Wire {
	s.t.Helper()
	w := s.client()
	require.EqualValues(s.t, qos, w.Subscribe(filter, qos))
	return w
}

// away leaves a kept session with a subscription.
func (s *site) away(id, filter string, qos byte) {
	s.t.Helper()
	w := s.connect(mqtttest.Kept(id))
	require.EqualValues(s.t, qos, w.Subscribe(filter, qos))
	w.Leave()
}

func (s *site) waitingBytes() (bytes int) {
	s.hub.Do(func() { bytes = s.hub.Table.Bytes() })
	return bytes
}

func addressOf(w *mqtttest.Wire) netip.AddrPort {
	return netip.MustParseAddrPort(w.LocalAddr().String())
}
