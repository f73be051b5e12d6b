package gateway

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

type counts = map[string]uint64

func TestConnectRefusals(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Clients: 1}})
	d := w.device(1)
	for _, id := range []string{"", strings.Repeat("x", maxClientID+1), "a\nb", "\xff"} {
		assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.Connect, ClientID: id}, mqttsn.ConnAck).Code, "%q", id)
	}
	w.receive(d.path, []byte{7, byte(mqttsn.Connect), 0, 2, 0, 60, 'a'})
	w.settle()
	assert.Equal(t, mqttsn.NotSupported, d.expect(mqttsn.ConnAck).Code, "another version")

	d.connect("first", true)
	assert.Equal(t, mqttsn.Congestion, w.device(2).ask(packet{Type: mqttsn.Connect, ClientID: "second"}, mqttsn.ConnAck).Code)
	w.device(2).connect("first", true)
	assert.Equal(t, counts{"malformed": 5, "client_limit": 1}, w.discarded())
}

func TestCleanSessionForgetsAndStoredSessionKeeps(t *testing.T) {
	w := newWorld(t, Config{SessionExpiry: time.Hour})
	d := w.device(1).oblige().connect("c", false)
	d.subscribe("a", 1)
	d.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect)
	assert.Empty(t, w.AppendSessions(nil))
	w.emit("a", 0, "dropped")
	w.emit("a", 1, "kept")

	moved := w.device(2).oblige().connect("c", false)
	assert.Equal(t, []string{"REGISTER", "kept"}, moved.drain(), "a client that restarted knows no ids")
	assert.Equal(t, counts{"disconnected": 1}, w.discarded())

	moved.connect("c", true)
	assert.Empty(t, w.filters)

	moved.connect("c", false).subscribe("a", 1)
	moved.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect)
	w.advance(59 * time.Minute)
	assert.Len(t, w.filters, 1)
	w.advance(2 * time.Minute)
	assert.Empty(t, w.filters, "the session has expired")
}

func TestConnectFromElsewhereTakesTheSessionOver(t *testing.T) {
	w := newWorld(t, Config{})
	old := w.device(1).connect("c", false)
	old.subscribe("a", 0)
	current := w.device(2).oblige().connect("c", false)
	w.emit("a", 0, "x")
	assert.Equal(t, []string{"DISCONNECT"}, old.drain())
	assert.Equal(t, []string{"x"}, current.events())
}

func TestStrangersAreToldToConnect(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.device(1)
	for _, kind := range []mqttsn.Type{mqttsn.Publish, mqttsn.Subscribe, mqttsn.Register, mqttsn.PingReq, mqttsn.WillMsg, mqttsn.Disconnect} {
		d.send(packet{Type: kind})
		assert.Equal(t, []string{"DISCONNECT"}, d.drain(), "%v", kind)
	}
	for range 1000 {
		d.send(packet{Type: mqttsn.Disconnect})
	}
	assert.Less(t, len(d.drain()), 200, "an endless exchange of DISCONNECTs is broken off")
}

func TestKeepAlive(t *testing.T) {
	start := func(t *testing.T) (*world, *device) {
		w := newWorld(t, Config{})
		d := w.device(1)
		d.ask(packet{Type: mqttsn.Connect, Flags: flags{CleanSession: true}, Duration: 10, ClientID: "c"}, mqttsn.ConnAck)
		d.subscribe("a", 1)
		return w, d
	}
	t.Run("a silent client is lost after one and a half periods", func(t *testing.T) {
		w, d := start(t)
		w.advance(14900 * time.Millisecond)
		assert.Len(t, w.byID, 1)
		assert.Equal(t, []string{"PINGREQ", "PINGREQ", "PINGREQ"}, d.drain())
		w.advance(200 * time.Millisecond)
		assert.Empty(t, w.byID)
	})
	t.Run("a client that pings is not pinged", func(t *testing.T) {
		w, d := start(t)
		for range 10 {
			w.advance(10 * time.Second)
			d.send(packet{Type: mqttsn.PingReq})
			assert.Equal(t, []string{"PINGRESP"}, d.drain())
		}
	})
	for qos := range byte(2) {
		t.Run(fmt.Sprint("a client that only receives at QoS ", qos, " is kept"), func(t *testing.T) {
			w, d := start(t)
			d.oblige()
			for _, payload := range numbers(0, 100) {
				w.emit("a", qos, payload)
				w.advance(time.Second)
			}
			assert.Equal(t, numbers(0, 100), d.events())
		})
	}
}

func connectWithWill(d *device, clean bool) {
	d.ask(packet{Type: mqttsn.Connect, Flags: flags{Will: true, CleanSession: clean}, Duration: 10, ClientID: "c"}, mqttsn.WillTopicReq)
	d.ask(packet{Type: mqttsn.WillTopic, Flags: flags{QoS: 1, Retain: true}, Topic: "gone"}, mqttsn.WillMsgReq)
	d.ask(packet{Type: mqttsn.WillMsg, Data: []byte("bye")}, mqttsn.ConnAck)
}

func TestWill(t *testing.T) {
	original := []upstream.Event{{Topic: "gone", Payload: []byte("bye"), QoS: 1, Retained: true}}
	for name, test := range map[string]struct {
		then func(*device)
		want []upstream.Event
	}{
		"lost":         {func(*device) {}, original},
		"disconnected": {func(d *device) { d.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect) }, nil},
		"overslept":    {func(d *device) { d.sleep(20) }, original},
		"displaced":    {func(d *device) { d.connect("another", true) }, original},
		"kept by a stored session": {func(d *device) {
			d.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect)
			d.connect("c", false)
		}, original},
		"cleaned": {func(d *device) { d.connect("c", true) }, nil},
		"updated": {func(d *device) {
			d.ask(packet{Type: mqttsn.WillTopicUpd, Topic: "left"}, mqttsn.WillTopicResp)
			d.ask(packet{Type: mqttsn.WillMsgUpd, Data: []byte("ciao")}, mqttsn.WillMsgResp)
		}, []upstream.Event{{Topic: "left", Payload: []byte("ciao")}}},
		"deleted": {func(d *device) { d.ask(packet{Type: mqttsn.WillTopicUpd}, mqttsn.WillTopicResp) }, nil},
		"bad updates are refused": {func(d *device) {
			assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.WillTopicUpd, Topic: "#"}, mqttsn.WillTopicResp).Code)
			assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.WillMsgUpd, Data: make([]byte, maxWill+1)}, mqttsn.WillMsgResp).Code)
		}, original},
		"lost while the broker is away": {func(d *device) {
			d.w.offline = true
			d.w.advance(time.Minute)
			d.w.offline, d.w.publishErr = false, errors.New("cut")
			d.w.advance(time.Minute)
			d.w.publishErr = nil
		}, original},
		"the CONNACK is lost": {func(d *device) { d.ask(packet{Type: mqttsn.WillMsg, Data: []byte("bye")}, mqttsn.ConnAck) }, original},
		"a stray copy of the CONNECT": {func(d *device) {
			d.ask(packet{Type: mqttsn.Connect, Flags: flags{Will: true}, ClientID: "c"}, mqttsn.WillTopicReq)
			d.subscribe("still/connected", 0)
		}, original},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, Config{})
			connectWithWill(w.device(1), false)
			test.then(w.device(1))
			w.advance(time.Hour)
			assert.Equal(t, test.want, w.published)
		})
	}
}

func TestOnlyAdmittedSubnetsAreHeard(t *testing.T) {
	w := newWorld(t, Config{Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	inside, outside := w.client(1, 0, "a"), w.deviceAt(address{remote: netip.MustParseAddrPort("198.51.100.1:1")})
	outside.send(packet{Type: mqttsn.Connect, ClientID: "o"})
	outside.send(packet{Type: mqttsn.Publish, Flags: flags{QoS: -1, TopicKind: mqttsn.Short}, TopicID: 0x6162})
	assert.Empty(t, outside.drain())
	assert.Empty(t, w.published)
	assert.Equal(t, counts{"not_admitted": 2}, w.discarded())

	w.admit([]netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")})
	outside.connect("o", true)
	assert.Equal(t, []string{"DISCONNECT"}, inside.drain())
	assert.Empty(t, w.filters)
}

func TestNodesBehindAForwarderHaveTheirOwnSessions(t *testing.T) {
	w := newWorld(t, Config{})
	first, second := w.deviceAt(address{port(1), "\x01"}), w.deviceAt(address{port(1), "\x02\x03"})
	first.connect("first", true).subscribe("a", 0)
	second.connect("second", true).subscribe("a", 0)
	w.emit("a", 0, "x")
	assert.Equal(t, []string{"x"}, first.drain())
	assert.Equal(t, []string{"x"}, second.drain())

	w.enforce(Policy{Flows: []Flow{{Client: port(1), Subscriber: "s"}}})
	w.emit("a", 0, "y")
	assert.Equal(t, counts{"shed": 2}, w.discarded(), "the forwarder's flow applies to its nodes")
}

func TestSearchIsAnsweredOnlyWithDiscoveryOn(t *testing.T) {
	w := newWorld(t, Config{})
	w.device(1).send(packet{Type: mqttsn.SearchGW})
	assert.Empty(t, w.device(1).drain())

	group := netip.MustParseAddrPort("233.252.0.1:1883")
	w = newWorld(t, Config{Discovery: &Discovery{Group: group, GatewayID: 7}})
	for n := range 3 {
		assert.Equal(t, packet{Type: mqttsn.GWInfo, GatewayID: 7}, w.device(n).ask(packet{Type: mqttsn.SearchGW}, mqttsn.GWInfo))
	}
	assert.Equal(t, []string{"GWINFO"}, w.deviceAt(address{remote: group}).drain(), "once for a burst of searches")
}

func TestListingFollowsTheSessions(t *testing.T) {
	w := newWorld(t, Config{})
	first, second := w.client(1, 1, "b", "a/#"), w.client(2, 0, "c")
	before, version := w.AppendSessions(nil), w.stats().SubscriptionsVersion
	assert.Equal(t, []Subscription{{Filter: "a/#", QoS: 1}, {Filter: "b", QoS: 1}}, before[0].Subscriptions)

	w.Changed = false
	w.emit("c", 0, "first")
	assert.True(t, w.Changed, "a new topic")
	w.Changed = false
	w.emit("c", 0, "second")
	assert.False(t, w.Changed)
	assert.Equal(t, version, w.stats().SubscriptionsVersion)

	first.send(packet{Type: mqttsn.Disconnect})
	second.subscribe("d", 0)
	assert.True(t, w.Changed)
	assert.Greater(t, w.stats().SubscriptionsVersion, version)
	assert.Equal(t, []Session{{Client: port(2), ClientID: "client2", Subscriptions: []Subscription{{Filter: "c"}, {Filter: "d"}}}}, w.AppendSessions(nil))
	assert.Len(t, before[1].Subscriptions, 1, "an earlier answer does not change")
}
