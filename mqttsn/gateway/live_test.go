package gateway

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	embedded "github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// live is a running gateway with real sockets and a real broker.
type live struct {
	*Gateway
	t    testing.TB
	stop func()
}

func startLive(t testing.TB, config Config) *live {
	t.Helper()
	b, err := embedded.Start(embedded.Config{Address: "127.0.0.1:0"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, b.Close()) })
	if config.Address == "" {
		config.Address = "127.0.0.1:0"
	}
	config.Broker.Dial = b.Dial
	g, err := Listen(config)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		assert.NoError(t, g.Run(ctx))
	}()
	l := &live{Gateway: g, t: t, stop: func() { cancel(); <-done }}
	t.Cleanup(l.stop)
	testenv.Await(t, "the broker", func() bool { return g.Stats().BrokerConnected })
	return l
}

// wire is a client that speaks packet by packet.
type wire struct {
	net.Conn
	t testing.TB
}

func dialWire(t testing.TB, to netip.AddrPort) wire {
	t.Helper()
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return wire{conn, t}
}

func (w wire) address() netip.AddrPort { return w.LocalAddr().(*net.UDPAddr).AddrPort() }

func (w wire) send(p mqttsn.Packet) {
	w.t.Helper()
	data, err := p.AppendBinary(nil)
	require.NoError(w.t, err)
	_, err = w.Write(data)
	require.NoError(w.t, err)
}

func (w wire) expect(kind mqttsn.Type) mqttsn.Packet {
	w.t.Helper()
	buffer := make([]byte, mqttsn.MaxLength)
	require.NoError(w.t, w.SetReadDeadline(time.Now().Add(testenv.Patience)))
	n, err := w.Read(buffer)
	require.NoError(w.t, err, "awaiting %v", kind)
	p, err := mqttsn.Decode(buffer[:n])
	require.NoError(w.t, err)
	require.Equal(w.t, kind, p.Type)
	return p
}

func (w wire) connect(id string) wire {
	w.t.Helper()
	w.send(mqttsn.Packet{Type: mqttsn.Connect, Flags: mqttsn.Flags{CleanSession: true}, Duration: 600, ClientID: id})
	require.Equal(w.t, mqttsn.Accepted, w.expect(mqttsn.ConnAck).Code)
	return w
}

func (w wire) subscribe(filter string) uint16 {
	w.t.Helper()
	w.send(mqttsn.Packet{Type: mqttsn.Subscribe, MessageID: 1, Topic: filter})
	answer := w.expect(mqttsn.SubAck)
	require.Equal(w.t, mqttsn.Accepted, answer.Code)
	return answer.TopicID
}

// roundTrip has an event go from the client to the broker and back.
func (w wire) roundTrip(name string, payload []byte) {
	w.t.Helper()
	id := w.subscribe(name)
	w.send(mqttsn.Packet{Type: mqttsn.Publish, TopicID: id, Data: payload})
	event := w.expect(mqttsn.Publish)
	assert.Equal(w.t, id, event.TopicID)
	assert.Equal(w.t, payload, event.Data)
}

func TestHandoverThroughARealBrokerRepeatsNoRetainedEvent(t *testing.T) {
	g := startLive(t, Config{Retry: time.Minute})
	old, current := dialWire(t, g.Addr()).connect("old"), dialWire(t, g.Addr()).connect("current")
	all := Treatment{Keep: Levels}
	require.NoError(t, g.Apply(Policy{Flows: []Flow{
		{Client: old.address(), Subscriber: "s", Treatment: all}, {Client: current.address(), Subscriber: "s", Treatment: all},
	}}))
	old.send(mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{Retain: true}, TopicID: old.subscribe("a"), Data: []byte("state")})
	old.expect(mqttsn.Publish)
	current.roundTrip("a", []byte("next"))
	current.send(mqttsn.Packet{Type: mqttsn.PingReq})
	current.expect(mqttsn.PingResp)
	old.send(mqttsn.Packet{Type: mqttsn.PingReq})
	old.expect(mqttsn.PingResp)
}

func TestLossesThatAnOperatorCanPreventAreLogged(t *testing.T) {
	var log testenv.Output
	g := startLive(t, Config{Limits: Limits{Queue: 1}, Retry: time.Minute, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	client := dialWire(t, g.Addr()).connect("slow")
	client.send(mqttsn.Packet{Type: mqttsn.Subscribe, Flags: mqttsn.Flags{QoS: 1}, Topic: "a"})
	client.expect(mqttsn.SubAck)
	g.hub.Publish(slices.Repeat([]upstream.Event{{Topic: "a", QoS: 1}}, 3))
	log.Await(t, "reason=client_full count=1")
	g.stop()
	assert.Contains(t, log.String(), `undelivered" count=2`)
}

func TestEventsPassThroughARealBroker(t *testing.T) {
	g := startLive(t, Config{Retry: time.Minute})
	subscriber, publisher := dialWire(t, g.Addr()).connect("subscriber"), dialWire(t, g.Addr()).connect("publisher")
	publisher.send(mqttsn.Packet{Type: mqttsn.Register, MessageID: 1, Topic: "a/b"})
	id := publisher.expect(mqttsn.RegAck).TopicID
	publisher.send(mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{QoS: 1, Retain: true}, TopicID: id, MessageID: 2, Data: []byte("old")})
	require.Equal(t, mqttsn.Accepted, publisher.expect(mqttsn.PubAck).Code)

	subscriber.subscribe("a/#")
	<-g.Changed()
	register := subscriber.expect(mqttsn.Register)
	assert.Equal(t, "a/b", register.Topic)
	subscriber.send(mqttsn.Packet{Type: mqttsn.RegAck, TopicID: register.TopicID, MessageID: register.MessageID})
	assert.Equal(t, mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{Retain: true}, TopicID: register.TopicID, Data: []byte("old")},
		subscriber.expect(mqttsn.Publish))
	publisher.send(mqttsn.Packet{Type: mqttsn.Publish, TopicID: id, Data: []byte("new!")})
	assert.Equal(t, "new!", string(subscriber.expect(mqttsn.Publish).Data))

	assert.Equal(t, []TopicStats{{Name: "a/b", Events: 1, Bytes: 4, SquaredBytes: 16, Offered: 2, Sent: 2}}, g.Stats().Topics)
	assert.ElementsMatch(t, []Session{
		{Client: subscriber.address(), ClientID: "subscriber", Subscriptions: []Subscription{{Filter: "a/#"}}},
		{Client: publisher.address(), ClientID: "publisher", Subscriptions: []Subscription{}},
	}, g.Sessions())

	g.stop()
	subscriber.expect(mqttsn.Disconnect)
}
