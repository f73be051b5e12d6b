package broker

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"
	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/base/writebehind"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, config Config) (*Broker, *testenv.Output) {
	t.Parallel()
	log := &testenv.Output{}
	config.Address, config.Logger = "127.0.0.1:0", slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	b, err := Start(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, b.Close()) })
	return b, log
}

func hello(t *testing.T, conn net.Conn, user, password string) byte {
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	p := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	p.CleanSession, p.Username, p.UsernameFlag, p.Password, p.PasswordFlag = true, user, user != "", []byte(password), password != ""
	code, _ := paho.ConnectMQTT(conn, p, 4)
	return code
}

func dial(t *testing.T, b *Broker) net.Conn {
	conn, err := net.Dial("tcp", b.Addr().String())
	require.NoError(t, err)
	require.Zero(t, hello(t, conn, "", ""))
	return conn
}

func dialLocal(t *testing.T, b *Broker) net.Conn {
	conn, err := b.Dial()
	require.NoError(t, err)
	require.Zero(t, hello(t, conn, "", ""))
	return conn
}

func subscribe(t *testing.T, conn net.Conn, qos byte) {
	p := packets.NewControlPacket(packets.Subscribe).(*packets.SubscribePacket)
	p.MessageID, p.Topics, p.Qoss = 1, []string{"a/#"}, []byte{qos}
	require.NoError(t, p.Write(conn))
	_, err := packets.ReadPacket(conn)
	require.NoError(t, err)
}

// flood publishes numbered events as fast as the broker takes them, and closes
// the channel when it has taken them all.
func flood(t *testing.T, conn net.Conn, count, size int, qos byte, retain bool) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		out := bufio.NewWriter(conn)
		for i := range count {
			p := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
			p.TopicName, p.Qos, p.Retain, p.MessageID, p.Payload = fmt.Sprint("a/", i), qos, retain, uint16(1+i%60000), make([]byte, size)
			assert.NoError(t, p.Write(out))
		}
		assert.NoError(t, packets.NewControlPacket(packets.Pingreq).Write(out))
		assert.NoError(t, out.Flush())
	}()
	go func() {
		defer close(done)
		for in := bufio.NewReader(conn); ; {
			p, err := packets.ReadPacket(in)
			if _, pong := p.(*packets.PingrespPacket); pong || !assert.NoError(t, err) {
				return
			}
		}
	}()
	return done
}

func receive(t *testing.T, conn net.Conn, count int) (topics []string) {
	in := bufio.NewReader(conn)
	for range count {
		p, err := packets.ReadPacket(in)
		require.NoError(t, err)
		topics = append(topics, p.(*packets.PublishPacket).TopicName)
		if id := p.Details().MessageID; id != 0 {
			ack := packets.NewControlPacket(packets.Puback).(*packets.PubackPacket)
			ack.MessageID = id
			require.NoError(t, ack.Write(conn))
		}
	}
	return topics
}

func TestBurstLosesNothingInProcess(t *testing.T) {
	const count = maxBacklog + 2000
	for qos := range byte(2) {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			b, _ := start(t, Config{})
			subscriber := dialLocal(t, b)
			subscribe(t, subscriber, qos)
			done := flood(t, dial(t, b), count, 1000, qos, false)
			select { // the subscriber stalls
			case <-done:
				t.Fatal("the publisher was not held back")
			case <-time.After(time.Second):
			}
			for i, topic := range receive(t, subscriber, count) {
				require.Equal(t, fmt.Sprint("a/", i), topic)
			}
			<-done
			assert.Zero(t, b.Dropped())
		})
	}
}

func TestMoreRetainedMessagesThanTheQueueHolds(t *testing.T) {
	const count = maxBacklog + 1000
	b, _ := start(t, Config{})
	<-flood(t, dial(t, b), count, 100, 1, true)
	conn, err := b.Dial()
	require.NoError(t, err)
	subscriber := writebehind.Wrap(conn, testenv.Patience)
	require.Zero(t, hello(t, subscriber, "", ""))
	subscribe(t, subscriber, 1)
	assert.Len(t, receive(t, subscriber, count), count)
}

func TestSlowNetworkSubscriberHoldsUpNobody(t *testing.T) {
	b, log := start(t, Config{})
	subscribe(t, dial(t, b), 0)
	for publisher := dial(t, b); b.Dropped() == 0; {
		<-flood(t, publisher, 2000, 4000, 0, false)
	}
	assert.Contains(t, log.String(), "too slow")
}

func TestUsersAndTLS(t *testing.T) {
	pki := mqtttest.NewPKI(t)
	b, log := start(t, Config{Users: map[string]string{"pump": "s3cret", "valve": "other"}, TLS: &tls.Config{Certificates: pki.Certificates}})
	login := func(user, password string) (net.Conn, byte) {
		conn, err := tls.Dial("tcp", b.Addr().String(), &tls.Config{RootCAs: pki.Pool})
		require.NoError(t, err)
		return conn, hello(t, conn, user, password)
	}
	for _, wrong := range [][2]string{{"", ""}, {"pump", ""}, {"pump", "other"}, {"nobody", "s3cret"}} {
		_, code := login(wrong[0], wrong[1])
		assert.EqualValues(t, packets.ErrRefusedNotAuthorised, code, wrong)
	}
	pump, code := login("pump", "s3cret")
	require.Zero(t, code)
	valve, _ := login("valve", "other")
	local := dialLocal(t, b)

	b.SetUsers(map[string]string{"valve": "other"})
	_, err := packets.ReadPacket(pump)
	require.ErrorIs(t, err, io.EOF)
	subscribe(t, valve, 0)
	subscribe(t, local, 0)
	assert.NotContains(t, log.String(), "s3cret")
}

func TestPacketOverTheLimit(t *testing.T) {
	b, log := start(t, Config{})
	inbox := mqtttest.Connect(t, b.Addr().String()).Listen("a")
	publisher, fits := mqtttest.Connect(t, b.Addr().String()), strings.Repeat("x", maxPacketBytes-100)
	publisher.Send("a", 1, false, fits)
	inbox.Until(t, "a="+fits)
	publisher.Publish("a", 0, false, make([]byte, maxPacketBytes))
	log.Await(t, "over the limit")
}

func TestRetainedStoreIsBounded(t *testing.T) {
	r := &retainLimit{log: slog.New(slog.DiscardHandler), refusals: seldom(), sizes: map[string]int{}}
	assert.False(t, r.fits("huge", maxRetainedBytes))
	for i := range maxRetained {
		require.True(t, r.fits(fmt.Sprint(i), 1))
	}
	assert.False(t, r.fits("one more", 1))
	assert.True(t, r.fits("7", 2), "a topic's message can still be replaced")
	r.OnRetainedExpired("7")
	assert.True(t, r.fits("one more", 1))
}

func TestSubscriptionsAndSessionsAreBounded(t *testing.T) {
	b, log := start(t, Config{})
	atomic.StoreInt64(&b.server.Info.Subscriptions, maxSubscriptions-1)
	token := mqtttest.Connect(t, b.Addr().String()).SubscribeMultiple(map[string]byte{"a": 1, "b": 1}, nil).(*paho.SubscribeToken)
	require.True(t, token.WaitTimeout(testenv.Patience))
	assert.ElementsMatch(t, []byte{1, 0x80}, slices.Collect(maps.Values(token.Result())))
	assert.Contains(t, log.String(), "refused an MQTT subscription")

	for i := range maxSessions {
		b.server.Clients.Add(&mqtt.Client{ID: fmt.Sprint("away", i)})
	}
	conn, err := net.Dial("tcp", b.Addr().String())
	require.NoError(t, err)
	assert.EqualValues(t, packets.ErrRefusedServerUnavailable, hello(t, conn, "", ""))
	dialLocal(t, b)
}

func TestMQTT5Clients(t *testing.T) {
	testenv.Need(t, "mosquitto_pub", "mosquitto_sub")
	b, _ := start(t, Config{})
	common := []string{"-V", "5", "-h", "127.0.0.1", "-p", fmt.Sprint(b.Addr().Port()), "-t", "a", "-q", "2"}
	testenv.Run(t, "mosquitto_pub", append(common, "-r", "-m", "hello")...)
	assert.Equal(t, "hello\n", testenv.Run(t, "mosquitto_sub", append(common, "-C", "1")...))
}

func TestCloseEndsEverything(t *testing.T) {
	b, _ := start(t, Config{})
	subscribe(t, dialLocal(t, b), 0)
	silent, err := net.Dial("tcp", b.Addr().String())
	require.NoError(t, err)
	defer silent.Close()
	_, err = Start(Config{Address: b.Addr().String()})
	require.ErrorContains(t, err, "listening for MQTT")

	require.NoError(t, b.Close())
	_, err = b.Dial()
	assert.ErrorIs(t, err, net.ErrClosed)
}
