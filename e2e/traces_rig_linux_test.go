package e2e

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os/user"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/score"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/testenv/narrow"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// traceRun plays a trace into a server on the near host of a narrow link, to one plain subscriber on the far host.
type traceRun struct {
	trace score.Trace
	// transport is a key of traceTransports.
	transport string
	// bin is a folder of binaries, or empty for this checkout's.
	bin      string
	delivery string
	path     narrow.Options
	// quarter gives the link a quarter of its rate for the middle third of the run.
	quarter bool

	t        testing.TB
	link     *narrow.Link
	server   *testenv.Process
	mu       sync.Mutex
	start    time.Time
	arrivals []score.Arrival
}

// traceTransports start a run's servers and subscriber. Events are published to port 1883 of the near host.
var traceTransports = map[string]func(*traceRun){
	"mqttsn": func(r *traceRun) {
		r.serve(fmt.Sprintf("links: [{name: radio, bandwidth: %.0f, delay: %v}]\nrules: %s",
			r.path.Rate, r.path.RoundTrip/2, r.trace.RulesYAML(r.delivery)))
		r.subscribeByMQTTSN()
	},
	"tcp": func(r *traceRun) {
		r.serve("rules: " + r.trace.RulesYAML(r.delivery))
		r.subscribeByTCP(r.link.Near.IP)
	},
	"mosquitto": func(r *traceRun) {
		r.server = startMosquittoOn(r.t, r.link.Near, "")
		r.subscribeByTCP(r.link.Near.IP)
	},
}

// playTraces plays all the runs at once, each on a link of its own.
func playTraces(t testing.TB, runs ...*traceRun) []score.Score {
	publishers := make([]net.Conn, len(runs))
	for i, r := range runs {
		r.path.Rate = cmp.Or(r.path.Rate, 128e3)
		r.t, r.link, r.trace = t, narrow.New(t, r.path), r.trace.Lengthened(r.path.RoundTrip/2)
		require.Contains(t, traceTransports, r.transport)
		traceTransports[r.transport](r)
		publishers[i] = r.connectPublisher()
	}
	scores := make([]score.Score, len(runs))
	var playing sync.WaitGroup
	for i, r := range runs {
		playing.Go(func() { scores[i] = r.play(publishers[i]) })
	}
	playing.Wait()
	return scores
}

func (r *traceRun) serve(config string) {
	program := filepath.Join(r.bin, "coordinator")
	if r.bin == "" {
		program = testenv.Binary(r.t, "coordinator")
	}
	r.server = r.link.Near.Start(program, "serve", "--config", mqtttest.WriteFile(r.t, "site.yaml", config), "--data", r.t.TempDir(),
		"--allow-anonymous", "--mqtt=0.0.0.0:1883", "--mqttsn="+r.link.Near.IP+":1884")
	r.server.Stderr.Await(r.t, "msg=serving")
}

func startMosquittoOn(t testing.TB, host *narrow.Host, config string) *testenv.Process {
	testenv.Need(t, "mosquitto")
	me, err := user.Current()
	require.NoError(t, err)
	server := host.Start("mosquitto", "-c", mqtttest.WriteFile(t, "mosquitto.conf",
		"user "+me.Username+"\nallow_anonymous true\nlistener 1883 0.0.0.0\n"+config+"\n"))
	host.AwaitListener("127.0.0.1:1883")
	return server
}

// connectPahoOn opens a stock client on a host, to port 1883 of an address.
func connectPahoOn(t testing.TB, host *narrow.Host, ip string) mqtt.Client {
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker("tcp://" + ip + ":1883").SetAutoReconnect(false).SetKeepAlive(5 * time.Minute).
		SetCustomOpenConnectionFn(func(u *url.URL, _ mqtt.ClientOptions) (net.Conn, error) { return host.Dial("tcp", u.Host) }))
	awaitToken(t, client.Connect())
	t.Cleanup(func() { client.Disconnect(0) })
	return client
}

func awaitToken(t testing.TB, token mqtt.Token) {
	t.Helper()
	require.True(t, token.WaitTimeout(testenv.Patience), "the broker did not answer")
	require.NoError(t, token.Error())
}

func (r *traceRun) subscribeByTCP(ip string) {
	awaitToken(r.t, connectPahoOn(r.t, r.link.Far, ip).Subscribe("#", 0, func(_ mqtt.Client, m mqtt.Message) { r.receive(m.Payload()) }))
}

func (r *traceRun) subscribeByMQTTSN() {
	var socket net.PacketConn
	var err error
	r.link.Far.Do(func() { socket, err = net.ListenPacket("udp", r.link.Far.IP+":0") })
	require.NoError(r.t, err)
	r.t.Cleanup(func() { socket.Close() })
	client, err := snclient.Dial(r.t.Context(), snclient.Config{
		Gateway: r.link.Near.IP + ":1884", Conn: socket, KeepAlive: 5 * time.Minute, Logger: slog.New(slog.DiscardHandler),
		OnMessage: func(m snclient.Message) { r.receive(m.Payload) },
	})
	require.NoError(r.t, err)
	r.t.Cleanup(func() { client.Close() })
	_, err = client.Subscribe(r.t.Context(), "#", 0)
	require.NoError(r.t, err)
}

// receive reads the event's number from the payload. A full stamp would not fit the smallest events.
func (r *traceRun) receive(payload []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(payload) >= 4 && !r.start.IsZero() {
		r.arrivals = append(r.arrivals, score.Arrival{Event: int(binary.BigEndian.Uint32(payload)), At: time.Since(r.start)})
	}
}

// connectPublisher uses a bare connection, which leaves the processors to the servers.
func (r *traceRun) connectPublisher() net.Conn {
	conn, err := r.link.Near.Dial("tcp", "127.0.0.1:1883")
	require.NoError(r.t, err)
	return r.greet(conn)
}

func (r *traceRun) greet(conn net.Conn) net.Conn {
	r.t.Cleanup(func() { conn.Close() })
	connect := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	connect.ProtocolName, connect.ProtocolVersion, connect.CleanSession, connect.ClientIdentifier = "MQTT", 4, true, "trace"
	connect.Keepalive = 3600
	require.NoError(r.t, connect.Write(conn))
	_, err := packets.ReadPacket(conn)
	require.NoError(r.t, err)
	return conn
}

func (r *traceRun) play(publisher net.Conn) score.Score {
	run := score.Run{Trace: r.trace, Cost: score.TCP, Bandwidth: r.path.Rate}
	if r.transport == "mqttsn" {
		run.Cost = score.MQTTSN
	}
	if r.quarter {
		run.Bandwidth *= 0.75
		time.AfterFunc(run.Duration()/3, func() { r.link.SetRate(r.path.Rate / 4) })
		time.AfterFunc(run.Duration()*2/3, func() { r.link.SetRate(r.path.Rate) })
	}
	r.mu.Lock()
	r.start = time.Now()
	r.mu.Unlock()
	run.Events = slices.Clone(run.Events)
	out := bufio.NewWriter(publisher)
	for i, event := range run.Events {
		if wait := event.At - time.Since(r.start); wait > 0 {
			_ = out.Flush() // the last Flush reports it
			time.Sleep(wait)
		}
		publish := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
		publish.TopicName, publish.Payload = event.Topic, make([]byte, max(event.Size, 4))
		binary.BigEndian.PutUint32(publish.Payload, uint32(i))
		run.Events[i].At = time.Since(r.start)
		_ = publish.Write(out) // likewise
	}
	assert.NoError(r.t, out.Flush())
	// Whatever is to arrive in time, and each topic's last value, has a while to do so.
	time.Sleep(slices.MaxFunc(run.Rules, func(a, b score.Rule) int { return cmp.Compare(a.Deadline, b.Deadline) }).Deadline + 2*time.Second)
	r.mu.Lock()
	defer r.mu.Unlock()
	run.Arrivals = r.arrivals
	return run.Score()
}
