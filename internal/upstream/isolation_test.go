package upstream

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/upstream/dial"
)

// describe says what a PUBLISH or SUBSCRIBE asks for.
func describe(p packet.Packet) (names []string, qos byte, retained bool) {
	switch p := p.(type) {
	case *packet.Publish:
		return []string{p.Topic}, p.QoS, p.Retained
	case *packet.Subscribe:
		for _, sub := range p.Subscriptions {
			names, qos = append(names, sub.Filter), max(qos, sub.QoS)
		}
	}
	return names, qos, false
}

// eachDislike runs a test behind a broker that hangs up on what it dislikes, and one that ignores it, in both versions.
func eachDislike(t *testing.T, dislikes func(names []string, qos byte, retained bool) bool, test func(*testing.T, *harness, mqtttest.Verdict)) {
	t.Parallel()
	for name, verdict := range map[string]mqtttest.Verdict{"hangs up": mqtttest.HangUp, "ignores": mqtttest.Ignore} {
		for _, version := range []string{dial.Version5, dial.Version311} {
			t.Run(name+" "+version, func(t *testing.T) {
				t.Parallel()
				address := mqtttest.Censor(t, mqtttest.Mosquitto(t).Address, func(p packet.Packet) mqtttest.Verdict {
					if dislikes(describe(p)) {
						return verdict
					}
					return mqtttest.Pass
				})
				g := connect(t, Config{URL: address, Timeout: 3 * time.Second, Limits: dial.Limits{Version: version}})
				defer g.wellBehaved()()
				test(t, g, verdict)
			})
		}
	}
}

// wellBehaved publishes to itself at QoS 0 and 1 until the returned check is called, which requires each event once and in order.
func (g *harness) wellBehaved() (check func()) {
	g.join("good/#", 1)
	stop, sent := make(chan struct{}), make(chan []string)
	go func() {
		var want []string
		for i, pace := 0, time.Tick(2*time.Millisecond); ; i++ {
			select {
			case <-stop:
				sent <- want
				return
			case <-pace:
			}
			e := Event{Topic: fmt.Sprint("good/", i%2), Payload: fmt.Append(nil, i), QoS: byte(i % 2), From: "good"}
			assert.NoError(g.t, g.Publish(e, func(err error) { assert.NoError(g.t, err) }))
			want = append(want, fmt.Sprint(e.Topic, "=", i))
		}
	}()
	return func() {
		close(stop)
		want := <-sent
		g.publish(Event{Topic: "good/end", QoS: 1, From: "good"})
		got := slices.DeleteFunc(g.events.Until(g.t, "good/end="), func(e string) bool { return !strings.HasPrefix(e, "good/") })
		assert.ElementsMatch(g.t, want, got)
		assert.NotContains(g.t, g.log.String(), "for=events")
	}
}

func (g *harness) granted(filter string, qos byte) byte {
	var got byte
	ready := make(chan error, 1)
	g.Subscribe(filter, qos, func(granted byte, err error) {
		got = granted
		ready <- err
	}, nil)
	require.NoError(g.t, g.result(ready))
	return got
}

func TestBrokerThatDislikesQoS2(t *testing.T) {
	qos2 := func(_ []string, qos byte, _ bool) bool { return qos == 2 }
	t.Run("in a subscription", func(t *testing.T) {
		eachDislike(t, qos2, func(t *testing.T, g *harness, _ mqtttest.Verdict) {
			assert.EqualValues(t, 1, g.granted("good/#", 2))
			assert.EqualValues(t, 1, g.granted("other", 2))
			assert.EqualValues(t, 1, g.Limits().QoS())
			assert.EqualValues(t, 2, g.Incidents()["qos_lowered"])
			assert.Equal(t, 1, strings.Count(g.log.String(), "lacks a QoS"))
		})
	})
	t.Run("in a publish", func(t *testing.T) {
		eachDislike(t, qos2, func(t *testing.T, g *harness, _ mqtttest.Verdict) {
			g.join("a", 1)
			g.publish(Event{Topic: "a", Payload: []byte("1"), QoS: 2, From: "bad"})
			g.publish(Event{Topic: "a", Payload: []byte("2"), QoS: 1, From: "bad"})
			require.NoError(t, g.result(g.publish(Event{Topic: "a", Payload: []byte("3"), QoS: 2, From: "bad"})))
			got := slices.DeleteFunc(g.events.Until(t, "a=3"), func(e string) bool { return e[0] != 'a' })
			assert.Equal(t, []string{"a=1", "a=2"}, got)
			assert.EqualValues(t, 2, g.Incidents()["qos_lowered"])
		})
	})
}

func TestBrokerThatDislikesATopic(t *testing.T) {
	poison := func(names []string, _ byte, _ bool) bool { return slices.Contains(names, "poison") }
	eachDislike(t, poison, func(t *testing.T, g *harness, verdict mqtttest.Verdict) {
		_, _, before := g.ask("before", 1)
		_, _, filter := g.ask("poison", 1)
		_, _, after := g.ask("after", 1)
		g.publish(Event{Topic: "poison", From: "bad"})
		publish, innocent := g.publish(Event{Topic: "poison", QoS: 1, From: "bad"}), g.publish(Event{Topic: "innocent", QoS: 1, From: "bad"})
		require.NoError(t, g.result(before))
		require.NoError(t, g.result(after))
		assert.Equal(t, packet.UnspecifiedError, reasonOf(t, g.result(publish)))
		require.NoError(t, g.result(innocent))
		require.ErrorIs(t, g.result(filter), ErrRefused)
		_, _, filter = g.ask("poison", 1)
		require.ErrorIs(t, g.result(filter), ErrRefused)

		// Two filters and two publishes, of which nobody can tell that the one at QoS 0 was ignored.
		kind, count := "hung_up", 4
		if verdict == mqtttest.Ignore {
			kind, count = "ignored", 3
		}
		assert.EqualValues(t, count, g.Incidents()[kind])
		assert.Equal(t, 1, strings.Count(g.log.String(), "topic=poison"))
	})
}

func TestBrokerThatHangsUpOnRetain(t *testing.T) {
	t.Parallel()
	g := connect(t, Config{URL: mqtttest.Mosquitto(t, "retain_available false").Address, Limits: only311})
	defer g.wellBehaved()()
	g.join("a", 1)
	for i := range 3 {
		require.NoError(t, g.result(g.publish(Event{Topic: "a", Payload: fmt.Append(nil, i), QoS: 1, Retained: true, From: "bad"})))
	}
	g.events.Until(t, "a=2")
	assert.EqualValues(t, 3, g.Incidents()["retain_dropped"])
}

func TestWhatIsRefusedWithoutAsking(t *testing.T) {
	t.Parallel()
	g := connect(t, Config{URL: mqtttest.Mosquitto(t, "max_packet_size 600").Address, Limits: dial.Limits{Filters: 1}})
	defer g.wellBehaved()()
	for filter, want := range map[string]packet.Reason{
		"a/#/b": packet.TopicFilterInvalid, "$share/group/a": packet.SharedNotSupported, strings.Repeat("a/", 250): packet.TopicFilterInvalid,
		strings.Repeat("a", 600): packet.TopicFilterInvalid, "second": packet.QuotaExceeded,
	} {
		_, _, ready := g.ask(filter, 0)
		assert.Equal(t, want, reasonOf(t, g.result(ready)), filter)
	}
	assert.Equal(t, packet.PacketTooLarge, reasonOf(t, g.result(g.publish(Event{Topic: "a", Payload: make([]byte, 600)}))))
	assert.EqualValues(t, 6, g.Incidents()["over_limit"])
}

func TestOneClientsQoSChangesNothingForTheOthers(t *testing.T) {
	t.Parallel()
	for _, version := range []string{dial.Version5, dial.Version311} {
		address, arrived := mqtttest.Mosquitto(t).Address, make(chan byte, 10)
		peer := mqtttest.Connect(t, address)
		g := connect(t, Config{URL: address, Limits: dial.Limits{Version: version}, Events: func(events []Event) {
			for _, e := range events {
				arrived <- e.QoS
			}
		}})
		arrivesAt := func(name string) byte {
			peer.Send(name, 2, false, "")
			return <-arrived
		}
		g.join("a/#", 0)
		g.join("b/#", 0)
		reliable, _ := g.join("a/b", 1)
		g.join("in force", 0)
		assert.Equal(t, []byte{1, 0}, []byte{arrivesAt("a/b"), arrivesAt("b/c")}, version)
		if version == dial.Version5 {
			assert.Zero(t, arrivesAt("a/c"))
		}
		reliable.Cancel()
		testenv.Await(t, "QoS 0 again", func() bool { return arrivesAt("a/b") == 0 })
	}
}

// Mosquitto queues 1,000 events beyond those in flight, and drops the rest.
func TestRetainedSetBeyondTheBrokersQueue(t *testing.T) {
	t.Parallel()
	const count = 3000
	address := mqtttest.Mosquitto(t).Address
	peer := mqtttest.Connect(t, address)
	for i := range count {
		peer.Send(fmt.Sprint("a/", i), 1, true, "old")
	}
	for _, version := range []string{dial.Version5, dial.Version311} {
		g := connect(t, Config{URL: address, Limits: dial.Limits{Version: version}})
		_, reliable := g.join("a/#", 1)
		_, plain := g.join("a/#", 0)
		for _, inbox := range []*mqtttest.Inbox{reliable, plain} {
			testenv.Await(t, "the whole set", func() bool { return len(inbox.All()) >= count })
			assert.Len(t, slices.Compact(slices.Sorted(slices.Values(inbox.All()))), count)
			assert.Len(t, inbox.All(), count)
		}
	}
}

func TestFilterThatIsRefusedAfterAnOutageIsRevoked(t *testing.T) {
	t.Parallel()
	var forbidden atomic.Bool
	server := mqtttest.Mosquitto(t)
	g := connect(t, Config{URL: mqtttest.Censor(t, server.Address, func(p packet.Packet) mqtttest.Verdict {
		if names, _, _ := describe(p); forbidden.Load() && slices.Contains(names, "secret") {
			return mqtttest.HangUp
		}
		return mqtttest.Pass
	})})
	g.join("open", 1)
	secret, _ := g.join("secret", 1)
	revoked := make(chan error, 1)
	secret.OnRevoked(func(err error) { revoked <- err })
	server.Stop()
	forbidden.Store(true)
	server.Start()
	require.ErrorIs(t, g.result(revoked), ErrRefused)
	g.join("in force", 1)
	mqtttest.Connect(t, server.Address).Send("open", 1, false, "1")
	g.events.Expect(t, "open=1")
}

func TestAFloodAtTheBrokersRateDelaysOnlyItsSender(t *testing.T) {
	t.Parallel()
	aws := mqtttest.StartAWS(t, mqtttest.AWSOptions{})
	g := connect(t, Config{URL: aws.Address, Limits: dial.Limits{Preset: "aws-iot"}})
	var flooded atomic.Int64
	for i := range 150 {
		require.NoError(t, g.Publish(Event{Topic: fmt.Sprint("flood/", i), QoS: 1, From: "flood"}, func(err error) {
			assert.NoError(t, err)
			flooded.Add(1)
		}))
	}
	require.NoError(t, g.result(g.publish(Event{Topic: "alarm", QoS: 1, From: "good"})))
	assert.Less(t, flooded.Load(), int64(100))
	testenv.Await(t, "the flood", func() bool { return flooded.Load() == 150 })
	assert.Equal(t, mqtttest.AWSCounts{Connects: 3}, aws.Counts())
}

func TestUnannouncedBoundOnFiltersIsLearned(t *testing.T) {
	t.Parallel()
	aws := mqtttest.StartAWS(t, mqtttest.AWSOptions{})
	g := connect(t, Config{URL: aws.Address})
	for i := range 50 {
		g.join(fmt.Sprint(i), 1)
	}
	_, _, ready := g.ask("one too many", 1)
	require.ErrorIs(t, g.result(ready), ErrRefused)
	hangUps := aws.Counts().HungUp
	_, _, ready = g.ask("another", 1)
	assert.Equal(t, packet.QuotaExceeded, reasonOf(t, g.result(ready)))
	assert.Equal(t, hangUps, aws.Counts().HungUp)
}
