package e2e

import (
	"bufio"
	"fmt"
	"log/slog"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	library "github.com/priodex/priodex/client"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

// worthSite is the real service with a configuration, on loopback.
type worthSite struct {
	t                   testing.TB
	process             *testenv.Process
	http, mqtt, gateway string
}

func startSiteWith(t testing.TB, config string) *worthSite {
	s := &worthSite{t: t, process: testenv.Start(t, testenv.Binary(t, "coordinator"), "serve", "--config", mqtttest.WriteFile(t, "site.yaml", config),
		"--data", t.TempDir(), "--http", "127.0.0.1:0", "--mqtt", "127.0.0.1:0", "--mqttsn", "127.0.0.1:0")}
	s.process.Stderr.Await(t, "msg=serving")
	address := func(name string) string {
		return regexp.MustCompile(`msg=serving.* ` + name + `=(\S+)`).FindStringSubmatch(s.process.Stderr.String())[1]
	}
	s.http, s.mqtt, s.gateway = "http://"+address("http"), address("mqtt"), address("mqttsn")
	return s
}

func (s *worthSite) subscribe(filter string, qos int, onMessage func(client.Message)) {
	c, err := client.Dial(s.t.Context(), client.Config{Gateway: s.gateway, OnMessage: onMessage, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(s.t, err)
	s.t.Cleanup(func() { c.Close() })
	_, err = c.Subscribe(s.t.Context(), filter, qos)
	require.NoError(s.t, err)
}

// barePublisher writes QoS 0 events in batches, which leaves the processors to the service.
type barePublisher struct {
	t testing.TB
	*bufio.Writer
}

func (s *worthSite) connectPublisher() barePublisher {
	conn, err := net.Dial("tcp", s.mqtt)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	hello := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	hello.CleanSession = true
	code, _ := mqtt.ConnectMQTT(conn, hello, 4)
	require.Zero(s.t, code)
	return barePublisher{s.t, bufio.NewWriterSize(conn, 1<<16)}
}

func (p barePublisher) add(topic string, payload []byte, retain bool) {
	packet := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
	packet.TopicName, packet.Payload, packet.Retain = topic, payload, retain
	require.NoError(p.t, packet.Write(p))
}

func (p barePublisher) flush() { require.NoError(p.t, p.Flush()) }

// alarmCount counts one topic's events, and keeps the longest delay.
type alarmCount struct {
	topic          string
	count, slowest atomic.Int64
}

func (a *alarmCount) take(topic string, payload []byte) {
	if _, sent, ok := load.ParseStamp(payload); ok && topic == a.topic {
		a.slowest.Store(max(a.slowest.Load(), int64(time.Since(sent))))
		a.count.Add(1)
	}
}

func (a *alarmCount) onMessage(m client.Message) { a.take(m.Topic, m.Payload) }

// expectEvery publishes for three seconds, and requires every event of the first topic to arrive.
// The flood beside it would take far longer than the delay allowed.
func (s *worthSite) expectEvery(alarms *alarmCount, qos byte, topics ...plan.Topic) {
	publisher, err := load.Dial(s.t.Context(), load.Broker{URL: "mqtt://" + s.mqtt})
	require.NoError(s.t, err)
	defer publisher.Close()
	before := alarms.count.Load()
	summary, err := publisher.Run(s.t.Context(), load.Fixed(topics, 1), load.Options{Duration: 3 * time.Second, Stamp: true, QoS: qos})
	require.NoError(s.t, err)
	i := slices.IndexFunc(summary.Topics, func(t load.TopicSummary) bool { return t.Name == alarms.topic })
	testenv.Await(s.t, "every alarm", func() bool { return alarms.count.Load()-before == int64(summary.Topics[i].Events) })
	assert.Less(s.t, time.Duration(alarms.slowest.Load()), 1500*time.Millisecond)
}

var smokeAndVideo = []plan.Topic{{Name: "building/smoke", Rate: 4, Size: 110}, {Name: "building/video", Rate: 200, Size: 1200}}

const narrowRadio = "links: [{name: radio, bandwidth: 64kbit}]\n"

func TestAnIntentsWildcardKeepsItsAlarm(t *testing.T) {
	t.Parallel()
	s, smoke := startSiteWith(t, narrowRadio), &alarmCount{topic: "building/smoke"}
	c, err := library.Dial(t.Context(), library.Config{ID: "commander", Coordinators: []string{s.http}},
		library.Subscription{Topic: "building/#", Utility: plan.Utility{Weight: 5}})
	require.NoError(t, err)
	defer c.Close()
	go func() {
		for event := range c.Events() {
			smoke.take(event.Topic, event.Payload)
		}
	}()
	s.expectEvery(smoke, 0, smokeAndVideo...)
}

func TestAPlainWildcardKeepsItsAlarmAmongManyTopics(t *testing.T) {
	t.Parallel()
	s, smoke := startSiteWith(t, narrowRadio), &alarmCount{topic: "building/smoke"}
	s.subscribe("building/#", 0, smoke.onMessage)
	s.expectEvery(smoke, 0, smokeAndVideo...)
	publisher := s.connectPublisher()
	for n := range 3000 {
		publisher.add(fmt.Sprint("building/other/", n), []byte("x"), false)
	}
	publisher.flush()
	s.expectEvery(smoke, 0, smokeAndVideo...)
}

func TestAnotherClientsRetainedSetDelaysNoAlarm(t *testing.T) {
	t.Parallel()
	s := startSiteWith(t, narrowRadio+`rules: [{topic: alarm, utility: {weight: 100}}, {topic: "dev/#", utility: {weight: 0.1}}]`)
	alarms, publisher := &alarmCount{topic: "alarm"}, s.connectPublisher()
	s.subscribe("alarm", 0, alarms.onMessage)
	for n := range 2000 {
		publisher.add(fmt.Sprint("dev/", n), []byte("state"), true)
	}
	publisher.flush()
	var states atomic.Int64
	s.subscribe("dev/#", 0, func(client.Message) { states.Add(1) })
	s.expectEvery(alarms, 0, plan.Topic{Name: "alarm", Rate: 4, Size: 110})
	assert.Greater(t, states.Load(), int64(100), "the rest of the link is used")
}

func TestQoS1TakesNothingFromAMoreValuableTopic(t *testing.T) {
	t.Parallel()
	s := startSiteWith(t, "links: [{name: radio, bandwidth: 200kbit}]\nrules: [{topic: smoke, utility: {weight: 1000}}]")
	smoke := &alarmCount{topic: "smoke"}
	s.subscribe("smoke", 0, smoke.onMessage)
	var bulk atomic.Int64
	s.subscribe("bulk", 1, func(client.Message) { bulk.Add(1) })
	s.expectEvery(smoke, 1, plan.Topic{Name: "smoke", Rate: 20, Size: 500}, plan.Topic{Name: "bulk", Rate: 20, Size: 1000})
	testenv.Await(t, "every reliable event", func() bool { return bulk.Load() == smoke.count.Load() })
}

// The release is built from the project's history, which a short test cannot count on.
func TestTheReleasesSubscriberAndGatewayWorkAgainstThisService(t *testing.T) {
	if !testenv.Long() {
		t.Skip("builds the release; `make test-long` runs it")
	}
	const release = "36e1c19"
	old := t.TempDir()
	testenv.Run(t, "sh", "-ec", `git -C "$1" archive "$2" | tar -x -C "$3"; cd "$3"; go build -o bin/ ./cmd/subscriber ./cmd/gateway`,
		"sh", testenv.Root(), release, old)
	for _, flags := range [][]string{nil, {"--name", "mast"}, {"--name", "mast", "--client-id", "kept"}} {
		s := startSiteWith(t, narrowRadio+"topics: [{name: building/smoke, rate: 4, size: 110}, {name: building/video, rate: 200, size: 1200}]")
		if flags != nil {
			testenv.Start(t, old+"/bin/gateway", append(flags, "--broker", s.mqtt, "--mqttsn", "127.0.0.1:0", "--coordinator", s.http)...).
				Stderr.Await(t, "following the coordinator")
		}
		subscriber := testenv.Start(t, old+"/bin/subscriber", "--coordinator", s.http, "--id", "commander", "--active",
			"--topic", "building/smoke=50", "--topic", "building/video")
		testenv.Await(t, "its subscriptions", func() bool {
			testenv.Run(t, "mosquitto_pub", "-L", "mqtt://"+s.mqtt+"/building/smoke", "-m", "ready")
			return strings.Contains(subscriber.Stdout.String(), "ready")
		})
		testenv.Run(t, testenv.Binary(t, "publisher"), "--broker", s.mqtt, "--duration", "5s", "--topic", "building/video=200:1200")
		for n := range 10 {
			testenv.Run(t, "mosquitto_pub", "-L", "mqtt://"+s.mqtt+"/building/smoke", "-m", fmt.Sprint("smoke-", n))
		}
		testenv.Await(t, "every alarm", func() bool { return strings.Count(subscriber.Stdout.String(), "smoke-") == 10 })
		assert.InDelta(t, 30, strings.Count(subscriber.Stdout.String(), "building/video"), 15, "the video's share of the link")
	}
}

func TestAStandaloneGatewayIsNoSubscriberOfItsOwnLink(t *testing.T) {
	t.Parallel()
	s := startSiteWith(t, narrowRadio)
	s.gateway = testenv.FreeAddress(t)
	testenv.Start(t, testenv.Binary(t, "gateway"), "--broker", s.mqtt, "--mqttsn", s.gateway, "--coordinator", s.http, "--name", "mast").
		Stderr.Await(t, "following the coordinator")
	smoke := &alarmCount{topic: "building/smoke"}
	s.subscribe("building/#", 0, smoke.onMessage)
	s.expectEvery(smoke, 0, smokeAndVideo...)
	assert.NotContains(t, testenv.Run(t, "curl", "-sS", s.http+"/v1/plan"), `"subscriber":"priodex`)
	assert.NotContains(t, testenv.Run(t, "curl", "-sS", s.http+"/v1/counts"), `"gateway":"embedded"`)
}
