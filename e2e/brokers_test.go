package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// brokerKind is a broker of the suite, and what a client that tries everything should meet there.
type brokerKind struct {
	// start returns the broker's address. It is nil for the embedded one.
	start func(t *testing.T) string
	flags []string
	// qos is the highest that the broker grants, and refuses lists the offences that are turned down.
	qos     int
	refuses string
	// unknownQuotas leaves out the flood and the crowd of filters, which such a broker punishes without a word.
	unknownQuotas bool
	// repeats says that it sends for a filter before the SUBACK, so that a copy can pass for a new event.
	repeats bool
}

func mosquittoWith(lines ...string) func(*testing.T) string {
	return func(t *testing.T) string { return mqtttest.Mosquitto(t, lines...).Address }
}

func awsWith(options mqtttest.AWSOptions) func(*testing.T) string {
	return func(t *testing.T) string { return mqtttest.StartAWS(t, options).Address }
}

func withAccessList(t *testing.T) string {
	return mqtttest.Mosquitto(t, "acl_file "+mqtttest.WriteFile(t, "acl", "pattern readwrite #\npattern deny denied/#\n")).Address
}

func nats(t *testing.T) string { return mqtttest.NATS(t) }

var brokerKinds = map[string]brokerKind{
	"embedded":                 {qos: 2, refuses: "system"},
	"mosquitto":                {start: mosquittoWith(), qos: 2, refuses: "abyss system"},
	"max_qos":                  {start: mosquittoWith("max_qos 1"), qos: 1, refuses: "abyss system"},
	"retain_available":         {start: mosquittoWith("retain_available false"), qos: 2, refuses: "abyss system"},
	"max_packet_size":          {start: mosquittoWith("max_packet_size 500"), qos: 2, refuses: "abyss large long system"},
	"access list":              {start: withAccessList, qos: 2, refuses: "abyss denied system"},
	"use_username_as_clientid": {start: mosquittoWith("use_username_as_clientid true"), qos: 2, refuses: "abyss system"},
	"nats":                     {start: nats, repeats: true, qos: 1, refuses: "abyss dotted spaced"},
	"nats preset":              {start: nats, repeats: true, flags: []string{"--broker-preset=nats"}, qos: 1, refuses: "abyss dotted spaced"},
	"aws preset": {
		start: awsWith(mqtttest.AWSOptions{}), flags: []string{"--broker-preset=aws-iot"}, qos: 1, refuses: "abyss deep denied long system",
	},
	"aws unannounced": {
		start: awsWith(mqtttest.AWSOptions{Only311: true}), qos: 1, refuses: "abyss deep denied long system", unknownQuotas: true,
	},
}

// offences are publishes that some broker dislikes.
var offences = map[string]snclient.Message{
	"exactly once": {Topic: "bad/once", QoS: 2},
	"retained":     {Topic: "bad/state", QoS: 1, Retain: true, Payload: []byte("x")},
	"large":        {Topic: "bad/large", QoS: 1, Payload: make([]byte, 5000)},
	"long":         {Topic: "bad/" + strings.Repeat("x", 600), QoS: 1},
	"deep":         {Topic: strings.Repeat("d/", 10) + "d", QoS: 1},
	"abyss":        {Topic: strings.Repeat("d/", 210) + "d", QoS: 1},
	"system":       {Topic: "$SYS/broker/uptime", QoS: 1},
	"spaced":       {Topic: "bad/two words", QoS: 1},
	"dotted":       {Topic: "bad/1.5", QoS: 1},
	"denied":       {Topic: "denied/door", QoS: 1},
}

// behind starts a gateway behind a broker. It returns the process, a site to dial, and the URL of the metrics.
func behind(t *testing.T, kind brokerKind, flags ...string) (*testenv.Process, *snSite, string) {
	flags = slices.Concat(flags, kind.flags, []string{"--mqttsn", "127.0.0.1:0", "--http", "127.0.0.1:0"})
	var p *testenv.Process
	var address string
	if kind.start == nil {
		p = testenv.Start(t, testenv.Binary(t, "coordinator"), slices.Concat([]string{"serve", "--mqtt", "127.0.0.1:0", "--data", t.TempDir()}, flags)...)
		address = snServing(t, p, "mqtt")
	} else {
		address = kind.start(t)
		p = testenv.Start(t, testenv.Binary(t, "gateway"), append(flags, "--broker", address, "--username", "gateway")...)
	}
	monitor := "http://" + snServing(t, p, "http")
	testenv.Await(t, "the broker", func() bool {
		return regexp.MustCompile(`broker_connected\S* 1`).MatchString(snGet(t, monitor+"/metrics"))
	})
	return p, &snSite{t: t, address: snServing(t, p, "mqttsn"), mqtt: mqtttest.Connect(t, "peer@"+address)}, monitor + "/metrics"
}

// behaveWell has a client exchange events with an MQTT peer, both ways and at QoS 0 and 1. The
// returned check requires that each came once and in order, and that the client stayed connected.
func (s *snSite) behaveWell(kind brokerKind) (check func()) {
	d := s.dial(snclient.Config{ClientID: "good", RetryInterval: time.Second})
	d.subscribe("good/down/0", 0)
	d.subscribe("good/down/1", 1)
	peer := s.mqtt.ListenAt("good/up/+", 1)
	stop, sent := make(chan struct{}), make(chan int)
	go func() {
		for n, pace := 0, time.Tick(50*time.Millisecond); ; n++ {
			select {
			case <-stop:
				sent <- n
				return
			case <-pace:
			}
			for qos := range 2 {
				s.mqtt.Publish(fmt.Sprint("good/down/", qos), byte(qos), false, fmt.Sprint(n))
				assert.NoError(s.t, d.Publish(s.t.Context(), snclient.Message{Topic: fmt.Sprint("good/up/", qos), QoS: qos, Payload: fmt.Append(nil, n)}))
			}
		}
	}()
	return func() {
		close(stop)
		count := <-sent
		require.Greater(s.t, count, 10)
		for prefix, inbox := range map[string]*mqtttest.Inbox{"good/down/0": &d.inbox, "good/down/1": &d.inbox, "good/up/0": peer, "good/up/1": peer} {
			var want []string
			for n := range count {
				want = append(want, fmt.Sprint(prefix, "=", n))
			}
			inbox.Until(s.t, want[count-1])
			got := slices.DeleteFunc(inbox.All(), func(e string) bool { return !strings.HasPrefix(e, prefix) })
			if kind.repeats && inbox != peer {
				got = firstOfEach(got)
			}
			assert.Equal(s.t, want, got)
		}
		assert.Equal(s.t, []string{"state=active"}, d.states.All())
	}
}

// wasRefused requires that a request was answered, one way or the other.
func wasRefused(t *testing.T, err error, what string) bool {
	_, rejected := errors.AsType[*snclient.RejectedError](err)
	assert.True(t, err == nil || rejected, "%s: %v", what, err)
	return rejected
}

// die connects a client with a QoS 2 retained will, and leaves it to be lost.
func (s *snSite) die(id, willTopic string) {
	w := s.wire()
	w.ask(mqttsn.Packet{Type: mqttsn.Connect, Flags: mqttsn.Flags{Will: true, CleanSession: true}, Duration: 1, ClientID: id}, mqttsn.WillTopicReq)
	w.ask(mqttsn.Packet{Type: mqttsn.WillTopic, Flags: mqttsn.Flags{QoS: 2, Retain: true}, Topic: willTopic}, mqttsn.WillMsgReq)
	w.ask(mqttsn.Packet{Type: mqttsn.WillMsg, Data: []byte("gone")}, mqttsn.ConnAck)
}

func (s *snSite) behaveBadly(kind brokerKind) {
	t, wills := s.t, s.mqtt.ListenAt("will", 1)
	s.die("first", "will")
	s.die("second", "denied/will")
	s.die("third", "$SYS/will")
	d := s.dial(snclient.Config{ClientID: "bad", RetryInterval: time.Second, Retries: 5})
	for _, filter := range []string{"good/down/0", "good/#", "+/down/+"} {
		granted, err := d.Subscribe(t.Context(), filter, 2)
		require.NoError(t, err)
		assert.Equal(t, kind.qos, granted)
	}
	var refused []string
	for name, m := range offences {
		if wasRefused(t, d.Publish(t.Context(), m), name) {
			refused = append(refused, name)
		}
		m.QoS = 0
		require.NoError(t, d.Publish(t.Context(), m))
		_, err := d.Subscribe(t.Context(), m.Topic, 1)
		wasRefused(t, err, name)
	}
	assert.ElementsMatch(t, strings.Fields(kind.refuses), refused)
	if !kind.unknownQuotas {
		for range 150 {
			require.NoError(t, d.Publish(t.Context(), snclient.Message{Topic: "bad/flood"}))
		}
		require.NoError(t, d.Publish(t.Context(), snclient.Message{Topic: "bad/flood", QoS: 1}))
		crowd := s.dial(snclient.Config{ClientID: "crowd", RetryInterval: 400 * time.Millisecond, Retries: 3})
		for n := range 55 {
			_, err := crowd.Subscribe(t.Context(), fmt.Sprint("bad/", n), 1)
			if wasRefused(t, err, "a filter among many") {
				break
			}
		}
	}
	wills.Expect(t, "will=gone")
	require.NoError(t, d.Unsubscribe(t.Context(), "good/#"))
	require.NoError(t, d.Close())
}

func TestOneClientNeverHarmsTheRestBehindAnyBroker(t *testing.T) {
	t.Parallel()
	var suite sync.WaitGroup // they mostly wait, so all run at once
	for name, kind := range brokerKinds {
		suite.Go(func() {
			t.Run(name, func(t *testing.T) {
				p, site, metrics := behind(t, kind)
				check := site.behaveWell(kind)
				site.behaveBadly(kind)
				site.dial(snclient.Config{}).subscribe("in/force", 1) // the bad client's filters have gone by now
				check()

				log := p.Stderr.String()
				assert.NotContains(t, log, "no connection to the broker")
				lines := regexp.MustCompile(`(?m)level=WARN.*$`).FindAllString(log, -1)
				assert.Len(t, slices.Compact(slices.Sorted(slices.Values(lines))), len(lines), "a case was logged twice")
				assert.Regexp(t, `discards_total\{.*reason="broker_refused"\} [1-9]`, snGet(t, metrics))
			})
		})
	}
	suite.Wait()
}

func TestLargeRetainedSetBesideAReliableSubscriber(t *testing.T) {
	t.Parallel()
	const count = 12_500
	for _, name := range []string{"embedded", "mosquitto"} {
		t.Run(name, func(t *testing.T) {
			_, site, _ := behind(t, brokerKinds[name])
			for n := range count - 1 {
				if sent := site.mqtt.Publish(fmt.Sprint("state/", n), 1, true, "x"); n%500 == 0 {
					site.mqtt.Wait(sent)
				}
			}
			site.mqtt.Send("state/last", 1, true, "x")
			site.dial(snclient.Config{}).subscribe("state/1", 1)
			for qos := range 2 {
				d := site.dial(snclient.Config{RetryInterval: time.Second})
				d.subscribe("state/#", qos)
				testenv.Await(t, "the whole set", func() bool { return d.Stats().Received >= count })
				d.Close()
				<-d.Done()
				assert.Equal(t, count, len(slices.Compact(slices.Sorted(slices.Values(d.inbox.All())))))
			}
		})
	}
}
