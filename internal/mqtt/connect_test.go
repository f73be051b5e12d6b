package mqtt_test

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestAPacketOverTheAnnouncedLimitGetsItsReason(t *testing.T) {
	s := plain(t)
	subscriber, publisher := s.subscriber("a", 0), s.client()
	limit := int(publisher.Connack.Properties.MaximumPacketSize)
	require.Equal(t, 1<<20, limit)
	largest := &packet.Publish{Message: event("a", 0, strings.Repeat("x", limit-8))}
	require.Equal(t, limit, largest.Size(packet.V5))
	publisher.Send(largest, &packet.Publish{Message: event("a", 0, strings.Repeat("x", 4*limit))})
	assert.Equal(t, packet.PacketTooLarge, publisher.AwaitEnd())
	assert.Equal(t, largest.Payload, subscriber.Receive(1)[0].Payload)
	s.log.Await(t, "over the limit")
}

func TestAPacketMayComeByteByByte(t *testing.T) {
	s := plain(t)
	w := s.subscriber("a", 0)
	for _, b := range (&packet.Publish{Message: event("a", 0, strings.Repeat("x", 20_000))}).Append(nil, packet.V5) {
		_, err := w.Write([]byte{b})
		require.NoError(t, err)
	}
	assert.Equal(t, strings.Repeat("x", 20_000), string(w.Receive(1)[0].Payload))
}

func TestRefusedConnections(t *testing.T) {
	t.Parallel()
	s := start(t, mqtt.Config{Limits: mqtt.Limits{Sessions: 20}}, nil)
	will := func(name string) *packet.Will { return &packet.Will{Message: event(name, 1, "x")} }
	for want, connect := range map[packet.Reason]packet.Connect{
		packet.ClientIDNotValid:   {Version: packet.V311},
		packet.UnsupportedVersion: {Version: 2},
		packet.BadAuthMethod:      {Properties: packet.Properties{AuthMethod: "SCRAM-SHA-1"}},
		packet.NotAuthorized:      {Will: will("$SYS/x")},
		packet.TopicNameInvalid:   {Will: will("a/+")},
	} {
		w := s.try(connect)
		assert.Equal(t, want, w.Connack.Reason)
		w.AwaitEnd()
		s.log.Await(t, want.String())
	}
	for i := range 20 {
		s.away(strings.Repeat("x", i+1), "a", 1)
	}
	assert.Equal(t, packet.QuotaExceeded, s.try(packet.Connect{}).Connack.Reason)
	assert.True(t, s.connect(mqtttest.Kept("x")).Connack.SessionPresent)
}

func TestBreachesOfTheProtocolEndTheConnection(t *testing.T) {
	s := plain(t)
	var unreleased []packet.Packet
	for id := range s.client().Connack.Properties.ReceiveMaximum + 1 {
		unreleased = append(unreleased, &packet.Publish{Message: event("a", 2, ""), ID: id + 1})
	}
	for _, c := range []struct {
		want packet.Reason
		sent []packet.Packet
	}{
		{packet.ProtocolError, []packet.Packet{&packet.Connect{Version: packet.V5}}},
		{packet.ProtocolError, []packet.Packet{&packet.Suback{ID: 1}}},
		{packet.ProtocolError, []packet.Packet{&packet.Disconnect{Properties: packet.Properties{SessionExpiry: new(uint32(1))}}}},
		{packet.ProtocolError, []packet.Packet{&packet.Subscribe{ID: 1, Subscriptions: []packet.Subscription{{Filter: "$share/g/a", NoLocal: true}}}}},
		{packet.TopicNameInvalid, []packet.Packet{&packet.Publish{Message: event("a/#", 0, "")}}},
		{packet.TopicAliasInvalid, []packet.Packet{&packet.Publish{Message: event("a", 0, ""), Alias: 60_000}}},
		{packet.ReceiveMaximumExceeded, unreleased},
	} {
		w := s.client()
		w.Send(c.sent...)
		assert.Equal(t, c.want, w.AwaitEnd())
	}
}

func TestSysTopicsAreRefusedAtOnce(t *testing.T) {
	s := plain(t)
	subscriber, publisher := s.subscriber("$SYS/#", 0), s.client()
	for qos := byte(1); qos <= 2; qos++ {
		assert.Equal(t, packet.NotAuthorized, publisher.Publish(event("$SYS/x", qos, "1")))
	}
	old := s.connect(packet.Connect{Version: packet.V311, CleanStart: true})
	old.Publish(event("$SYS/x", 1, "1"))
	assert.Empty(t, subscriber.Drain())
}

func TestAQoS2PublishThatIsRepeatedArrivesOnce(t *testing.T) {
	s := plain(t)
	subscriber := s.subscriber("a", 0)
	for attempt := range 2 {
		publisher := s.connect(mqtttest.Kept("pump"))
		publisher.Send(&packet.Publish{Message: event("a", 2, "1"), ID: 9, Dup: attempt > 0})
		assert.Equal(t, &packet.Ack{Kind: packet.PUBREC, ID: 9}, mqtttest.Next[*packet.Ack](publisher))
		if attempt > 0 {
			publisher.Send(&packet.Ack{Kind: packet.PUBREL, ID: 9}, &packet.Publish{Message: event("a", 2, "2"), ID: 9})
		}
	}
	assert.Equal(t, []string{"a=1", "a=2"}, texts(subscriber.Receive(2)))
}

func TestWills(t *testing.T) {
	s := plain(t)
	watcher := s.subscriber("lost/+", 1)
	withWill := func(connect packet.Connect, name string, delay uint32) *mqtttest.Wire {
		connect.Will = &packet.Will{Message: event("lost/"+name, 1, ""), Delay: delay}
		return s.connect(connect)
	}
	expect := func(name string) {
		t.Helper()
		assert.Equal(t, []string{"lost/" + name + "="}, texts(append(watcher.Receive(1), watcher.Drain()...)))
	}
	withWill(packet.Connect{}, "polite", 0).Leave()
	withWill(packet.Connect{}, "cut, with no session to wait for", 3600).Close()
	expect("cut, with no session to wait for")
	withWill(packet.Connect{}, "asked", 0).Send(&packet.Disconnect{Reason: packet.DisconnectWithWill})
	expect("asked")
	withWill(mqtttest.Kept("a"), "replaced", 3600)
	s.connect(packet.Connect{ClientID: "a", CleanStart: true})
	expect("replaced")

	withWill(mqtttest.Kept("b"), "back in time", 1)
	s.connect(mqtttest.Kept("b"))
	since := time.Now()
	withWill(mqtttest.Kept("c"), "late", 1).Close()
	expect("late")
	assert.GreaterOrEqual(t, time.Since(since), time.Second)
}

func TestASilentClientIsGivenUp(t *testing.T) {
	s := plain(t)
	since := time.Now()
	assert.Equal(t, packet.KeepAliveTimeout, s.connect(packet.Connect{KeepAlive: 1}).AwaitEnd())
	assert.GreaterOrEqual(t, time.Since(since), 1500*time.Millisecond)
}

func TestASessionExpiresWithinTheServersBound(t *testing.T) {
	t.Parallel()
	s := start(t, mqtt.Config{Limits: mqtt.Limits{SessionExpiry: time.Second}}, nil)
	w := s.connect(mqtttest.Kept("ship"))
	assert.Equal(t, new(uint32(1)), w.Connack.Properties.SessionExpiry)
	w.Subscribe("a", 1)
	s.client().Publish(event("a", 1, "1"))
	w.Leave()
	testenv.Await(t, "the session to end", func() bool { return s.waitingBytes() == 0 })
	assert.False(t, s.connect(mqtttest.Kept("ship")).Connack.SessionPresent)
}

func TestCloseEndsEverything(t *testing.T) {
	s := plain(t)
	w := s.subscriber("a", 0)
	silent, err := net.Dial("tcp", s.Addr().String())
	require.NoError(t, err)
	defer silent.Close()
	pipe, err := s.Dial()
	require.NoError(t, err)
	mqtttest.OpenWire(t, pipe, packet.Connect{})
	_, err = mqtt.Listen(mqtt.Config{Address: s.Addr().String()})
	require.ErrorContains(t, err, "listening for MQTT")

	s.stop()
	assert.Equal(t, packet.ServerShuttingDown, w.AwaitEnd())
	_, err = s.Dial()
	assert.ErrorIs(t, err, net.ErrClosed)
}
