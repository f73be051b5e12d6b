package e2e

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn"
	snclient "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/mqttsn/gateway"
)

const snRetry = 20 * time.Millisecond

var snPredefined = map[uint16]string{7: "pre/defined"}

// snSite is a gateway behind Mosquitto, with an MQTT client to publish and listen.
type snSite struct {
	t       *testing.T
	broker  *mqtttest.Server
	mqtt    *mqtttest.Peer
	config  gateway.Config
	address string
	stop    func()
}

func newSNSite(t *testing.T, config gateway.Config) *snSite {
	s := &snSite{t: t, broker: mqtttest.Mosquitto(t), config: config}
	s.mqtt = mqtttest.Connect(t, s.broker.Address)
	s.address = cmp.Or(config.Address, "127.0.0.1:0")
	s.config.Broker.URL, s.config.Retry, s.config.Predefined = s.broker.Address, cmp.Or(config.Retry, snRetry), snPredefined
	s.start()
	return s
}

// start runs the gateway, after stop on the same port.
func (s *snSite) start() {
	s.config.Address = s.address
	g, err := gateway.Listen(s.config)
	require.NoError(s.t, err)
	s.address = g.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(s.t, g.Run(ctx)) })
	s.stop = func() { cancel(); running.Wait() }
	s.t.Cleanup(s.stop)
	testenv.Await(s.t, "the gateway to reach its broker", func() bool { return g.Stats().BrokerConnected })
}

// snDevice is a client whose failures fail the test.
type snDevice struct {
	*snclient.Client
	t             *testing.T
	inbox, states mqtttest.Inbox
}

func (s *snSite) dial(config snclient.Config) *snDevice {
	s.t.Helper()
	config.Gateway = cmp.Or(config.Gateway, s.address)
	config.RetryInterval, config.Retries = cmp.Or(config.RetryInterval, snRetry), cmp.Or(config.Retries, 100)
	config.Predefined, config.Logger = snPredefined, slog.New(slog.DiscardHandler)
	d := &snDevice{t: s.t}
	config.OnState = func(state snclient.State, _ error) { d.states.Add("state", []byte(state.String())) }
	config.OnMessage = func(m snclient.Message) {
		if m.Retain {
			m.Topic = "retained " + m.Topic
		}
		d.inbox.Add(m.Topic, m.Payload)
	}
	var err error
	d.Client, err = snclient.Dial(s.t.Context(), config)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { d.Close() })
	return d
}

func (d *snDevice) subscribe(filter string, qos int) {
	d.t.Helper()
	granted, err := d.Subscribe(d.t.Context(), filter, qos)
	require.NoError(d.t, err)
	require.Equal(d.t, qos, granted)
}

func (d *snDevice) publish(topic string, qos int, payload string) {
	d.t.Helper()
	require.NoError(d.t, d.Publish(d.t.Context(), snclient.Message{Topic: topic, QoS: qos, Payload: []byte(payload)}))
}

// wakeFor wakes until a message has come, as it may still be on its way from the broker.
func (d *snDevice) wakeFor(last string) {
	d.t.Helper()
	testenv.Await(d.t, last, func() bool {
		require.NoError(d.t, d.Wake(d.t.Context()))
		return slices.Contains(d.inbox.All(), last)
	})
}

// snWire speaks packet by packet.
type snWire struct {
	net.Conn
	t *testing.T
}

func (s *snSite) wire() *snWire {
	conn, err := net.Dial("udp", s.address)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	return &snWire{conn, s.t}
}

func (w *snWire) send(p mqttsn.Packet) {
	datagram, err := p.AppendBinary(nil)
	require.NoError(w.t, err)
	_, err = w.Write(datagram)
	require.NoError(w.t, err)
}

func (w *snWire) next() mqttsn.Packet {
	w.t.Helper()
	require.NoError(w.t, w.SetReadDeadline(time.Now().Add(testenv.Patience)))
	buffer := make([]byte, mqttsn.MaxLength)
	n, err := w.Read(buffer)
	require.NoError(w.t, err)
	p, err := mqttsn.Decode(buffer[:n])
	require.NoError(w.t, err)
	return p
}

func (w *snWire) expect(kind mqttsn.Type) mqttsn.Packet {
	w.t.Helper()
	p := w.next()
	require.Equal(w.t, kind.String(), p.Type.String())
	return p
}

func (w *snWire) ask(request mqttsn.Packet, answer mqttsn.Type) mqttsn.Packet {
	w.t.Helper()
	w.send(request)
	return w.expect(answer)
}
