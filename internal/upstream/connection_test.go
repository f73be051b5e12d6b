package upstream

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/websocket"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// scripted dials a broker that answers each filter as told, and never acknowledges a publish.
func scripted(t *testing.T, answer func(filter string) (code byte, hangUp bool)) func() (net.Conn, error) {
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	reply := func(packet packets.ControlPacket) ([]byte, bool) {
		switch p := packet.(type) {
		case *packets.ConnectPacket:
			return []byte{0x20, 2, 0, 0}, !strings.HasSuffix(p.ClientIdentifier, "-probe")
		case *packets.PingreqPacket:
			return []byte{0xd0, 0}, true
		case *packets.UnsubscribePacket:
			return appendAck(nil, packets.Unsuback, p.MessageID), true
		case *packets.SubscribePacket:
			out := appendAck(nil, packets.Suback, p.MessageID)
			for _, filter := range p.Topics {
				code, hangUp := answer(filter)
				if hangUp {
					return nil, false
				}
				out = append(out, code)
				out[1]++
			}
			return out, true
		}
		return nil, packet != nil
	}
	return func() (net.Conn, error) {
		near, far := net.Pipe()
		serving.Go(func() {
			defer far.Close()
			for {
				packet, _ := packets.ReadPacket(far)
				out, goOn := reply(packet)
				if !goOn {
					return
				}
				if len(out) > 0 {
					_, _ = far.Write(out)
				}
			}
		})
		return near, nil
	}
}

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

func TestUnacknowledgedPublishesFillTheQueueAndFail(t *testing.T) {
	t.Parallel()
	g := connect(t, Config{Dial: scripted(t, nil), Timeout: 2 * time.Second})
	var accepted, failed atomic.Int64
	payload := make([]byte, 60_000)
	for {
		err := g.Publish(Event{Topic: "a", Payload: payload, QoS: 1}, func(err error) {
			if assert.ErrorIs(t, err, ErrOffline) {
				failed.Add(1)
			}
		})
		if err != nil {
			require.ErrorIs(t, err, ErrBusy)
			break
		}
		accepted.Add(1)
	}
	assert.EqualValues(t, maxQueuedBytes/(len(payload)+1), accepted.Load())
	testenv.Await(t, "every publish to fail", func() bool { return failed.Load() == accepted.Load() })
	g.log.Await(t, "a publish went unanswered")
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
	g := connect(t, Config{URL: relay.Address, Timeout: time.Second})
	g.join("a/#", 1)
	g.join("a/+", 1)

	relay.Freeze(true)
	require.ErrorIs(t, g.result(g.publish(Event{Topic: "a/b", QoS: 1})), ErrOffline)
	g.log.Await(t, "no answer for 1s")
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
	conn, resumed, err := g.feed.connect(t.Context(), "gateway", false)
	require.NoError(t, err)
	hangUp(conn)
	assert.False(t, resumed, "a stopped gateway leaves no session to fill up")
}

func TestTLSAndCredentials(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "mosquitto_passwd")
	pki, passwords := mqtttest.NewPKI(t), mqtttest.WriteFile(t, "passwords", "gateway:s3cret\n")
	testenv.Run(t, "mosquitto_passwd", "-U", passwords)
	address := mqtttest.Mosquitto(t, "cafile "+pki.CertFile, "certfile "+pki.CertFile, "keyfile "+pki.KeyFile,
		"require_certificate true", "password_file "+passwords, "allow_anonymous false").Address
	secure := &tls.Config{RootCAs: pki.Pool, Certificates: pki.Certificates}

	connect(t, Config{URL: "mqtts://gateway:s3cret@" + address, TLS: secure}).echo()

	for problem, config := range map[string]Config{
		"not Authorized":    {URL: "mqtts://gateway:s3cret2@" + address, TLS: secure},
		"unknown authority": {URL: "mqtts://gateway:s3cret@" + address},
		"wants TLS":         {URL: "mqtt://gateway:s3cret@" + address},
	} {
		g := start(t, config)
		g.log.Await(t, problem)
		assert.False(t, g.Connected())
		assert.NotContains(t, g.log.String(), "s3cret")
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	socket := t.TempDir() + "/s"
	mqtttest.Mosquitto(t, "listener 0 "+socket)
	connect(t, Config{URL: "unix://" + socket}).echo()
}

func TestWebSocket(t *testing.T) {
	t.Parallel()
	b := embedded(t)
	server := httptest.NewServer(websocket.Server{Handler: func(ws *websocket.Conn) {
		ws.PayloadType = websocket.BinaryFrame
		conn, err := b.Dial()
		if assert.NoError(t, err) {
			defer conn.Close()
			go func() { _, _ = io.Copy(ws, conn) }()
			_, _ = io.Copy(conn, ws)
		}
	}})
	t.Cleanup(server.Close)
	connect(t, Config{URL: "ws://" + server.Listener.Addr().String()}).echo()
}

func (g *harness) echo() {
	g.join("a", 1)
	g.publish(Event{Topic: "a", Payload: []byte("1"), QoS: 1})
	g.events.Expect(g.t, "a=1")
}

func TestBadURLs(t *testing.T) {
	for url, problem := range map[string]string{
		"":                      "no host",
		"http://broker":         `scheme "http"`,
		"mqtt://u:s3cret%@host": "malformed",
	} {
		_, err := New(Config{URL: url})
		require.ErrorContains(t, err, problem)
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

// BenchmarkThroughBroker sends 100-byte events to a broker and takes them back.
func BenchmarkThroughBroker(b *testing.B) {
	for name, config := range map[string]func() Config{
		"embedded":  func() Config { return Config{Dial: embedded(b).Dial} },
		"mosquitto": func() Config { return Config{URL: mqtttest.Mosquitto(b).Address} },
	} {
		b.Run(name, func(b *testing.B) {
			window, c := make(chan struct{}, 900), config()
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
