package bridge_test

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/upstream/dial"
	"github.com/priodex/priodex/policy"
)

// awaitFetching returns once events published at the far broker come in. It leaves a retained message there.
func awaitFetching(t *testing.T, far *mqtttest.Peer, prefix string, inbox *mqtttest.Inbox) {
	t.Helper()
	far.Send(prefix+"both/ready", 1, true, "1")
	inbox.Until(t, "both/ready=1")
}

func TestTopicsGoBothWaysWithoutLooping(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"5", "3.1.1"} {
		for _, local := range []string{"embedded", "outside"} {
			t.Run(version+" "+local, func(t *testing.T) {
				t.Parallel()
				far, ship := startShore(t), &site{t: t, data: t.TempDir()}
				address := ""
				if local == "outside" {
					address = mqtttest.Mosquitto(t).Address
					ship.extra = "broker: {url: " + address + "}"
				}
				ship.start("")
				if local == "embedded" {
					address = ship.MQTT.Addr().String()
				}
				crew := mqtttest.Connect(t, address)
				crew.Send("kept/state", 1, true, "before")
				aboard := crew.Listen("both/#")
				ship.reload(`url: %s, limits: {version: %q}, prefix: ship/17/, probe: 100ms,
					out: [{topic: "both/#"}, {topic: "kept/#", delivery: latest}], in: [{topic: "both/#"}, {topic: both/order}]`, far.Address, version)
				far.Until(t, "ship/17/kept/state=before")
				awaitFetching(t, far.peer, "ship/17/", aboard)
				assert.Equal(t, version, ship.status().Version)

				for range 3 { // the same payload again is no echo
					crew.Send("both/report", 1, false, "same")
					far.peer.Send("ship/17/both/order", 1, false, "same")
				}
				far.peer.Send("ship/18/both/order", 1, false, "not ours")
				for _, last := range []string{"a", "b"} { // an echo would have come by the second round
					crew.Send("both/report", 1, false, last)
					far.Until(t, "ship/17/both/report="+last)
					far.peer.Send("ship/17/both/order", 1, false, last)
					aboard.Until(t, "both/order="+last)
				}
				same := func(events []string) int {
					return len(slices.DeleteFunc(events, func(e string) bool { return !strings.HasSuffix(e, "=same") }))
				}
				assert.Equal(t, 6, same(aboard.All()))
				assert.Equal(t, 6, same(far.All()))
				mqtttest.Connect(t, far.broker.Address).Listen("ship/17/kept/#").Expect(t, "ship/17/kept/state=before")

				far.Freeze(true)
				ship.awaitConnected(false)
				far.peer.Send("ship/17/both/order", 1, false, "while away")
				far.Freeze(false)
				far.Cut()
				aboard.Until(t, "both/order=while away")
			})
		}
	}
}

func TestRingsOfOurOwnDoNotLoop(t *testing.T) {
	t.Parallel()
	for _, size := range []int{2, 3} {
		var sites []*site
		var inboxes []*mqtttest.Inbox
		for i := range size {
			sites = append(sites, startSite(t, `url: %s, out: [{topic: "#"}]`, testenv.FreeAddress(t)))
			inboxes = append(inboxes, sites[i].client().Listen("#"))
		}
		for i, s := range sites {
			s.reload(`url: %s, out: [{topic: "#"}]`, sites[(i+1)%size].MQTT.Addr())
		}
		var want []string
		for round := range 3 {
			for _, s := range sites {
				want = append(want, fmt.Sprint("t=", round, len(want)))
				s.send(1, want[len(want)-1])
				for _, inbox := range inboxes {
					inbox.Until(t, want[len(want)-1])
				}
			}
		}
		for i, inbox := range inboxes {
			assert.Equal(t, want, inbox.All())
			assert.Equal(t, uint64(3*(size-1)), sites[i].status().Rules[0].Sent, "nothing is sent back to where it has been")
		}
	}
}

// listen5 subscribes in MQTT 5, and returns a function that reads the next event.
func listen5(t *testing.T, address, filter string) (*dial.Conn, func() message.Message) {
	dialer, err := dial.New(dial.Config{URL: address})
	require.NoError(t, err)
	conn, err := dialer.Connect(t.Context(), packet.Connect{CleanStart: true, ClientID: "five"})
	require.NoError(t, err)
	t.Cleanup(conn.Disconnect)
	require.NoError(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	require.NoError(t, conn.Send(&packet.Subscribe{ID: 1, Subscriptions: []packet.Subscription{{Filter: filter, RetainAsPublished: true}}}))
	_, err = packet.Read(conn.Reader, packet.V5, 100)
	require.NoError(t, err)
	return conn, func() message.Message {
		p, err := packet.Read(conn.Reader, packet.V5, packet.MaxSize)
		require.NoError(t, err)
		return p.(*packet.Publish).Message
	}
}

func TestPropertiesAndRetainFlagsCrossBothWays(t *testing.T) {
	t.Parallel()
	far := startShore(t)
	ship := startSite(t, "url: %s, %s", testenv.FreeAddress(t), shipRules)
	ashore, nextAshore := listen5(t, far.broker.Address, "log/#")
	m := message.Message{Topic: "log/a", Payload: []byte("x"), Retained: true, Properties: &message.Properties{
		UTF8: true, ContentType: "text/plain", ResponseTopic: "reply", CorrelationData: []byte{1}, User: []message.UserProperty{{Name: "a", Value: "b"}},
	}}
	ship.publish(m)
	ship.stop()
	ship.start(`url: %s, in: [{topic: "both/#"}], %s`, far.Address, shipRules)
	assert.Equal(t, m, nextAshore())

	_, nextAboard := listen5(t, ship.MQTT.Addr().String(), "both/order")
	awaitFetching(t, far.peer, "", ship.client().Listen("both/#"))
	m.Topic = "both/order"
	require.NoError(t, ashore.Send(&packet.Publish{Message: message.Message{Topic: m.Topic, Payload: make([]byte, 2<<20), QoS: 1}, ID: 1}))
	require.NoError(t, ashore.Send(&packet.Publish{Message: m}))
	assert.Equal(t, m, nextAboard())
	assert.Equal(t, uint64(1), ship.status().Dropped["refused_here"], "the event of 2 MB")
}

func TestTLSAndWebSocket(t *testing.T) {
	t.Parallel()
	pki := mqtttest.NewPKI(t)
	for _, scheme := range []string{"mqtts", "ws", "wss"} {
		address := testenv.FreeAddress(t)
		host, port, _ := net.SplitHostPort(address)
		lines, keys := []string{"listener " + port + " " + host}, ""
		if scheme != "mqtts" {
			lines = append(lines, "protocol websockets", "socket_domain ipv4")
		}
		if scheme != "ws" {
			lines, keys = append(lines, "certfile "+pki.CertFile, "keyfile "+pki.KeyFile), "tls: {ca: "+pki.CertFile+"},"
		}
		far := startShore(t, lines...)
		ship := startSite(t, "url: '%s://%s', probe: 100ms, %s %s", scheme, address, keys, shipRules)
		ship.send(1, series("log/a", 0, 500)...)
		far.awaitAll(t, "log/", series("log/a", 0, 500))
	}
}

func TestNothingIsSilentlyDiscardedByAWS(t *testing.T) {
	t.Parallel()
	for _, only311 := range []bool{false, true} {
		t.Run(fmt.Sprint("only 3.1.1 ", only311), func(t *testing.T) {
			t.Parallel()
			aws := mqtttest.StartAWS(t, mqtttest.AWSOptions{Only311: only311})
			far := &shore{Inbox: mqtttest.Connect(t, aws.Address).ListenAt("#", 1)}
			var in []string
			for i := range 60 {
				in = append(in, fmt.Sprintf("{topic: orders/%d}", i))
			}
			ship := startSite(t, `url: %s, limits: {preset: aws-iot}, in: [%s],
				out: [{topic: "alarm/#", utility: {weight: 100}}, {topic: "camera/#", deadline: 1s}, {topic: "#", delivery: all}]`,
				aws.Address, strings.Join(in, ","))
			ship.awaitConnected(true)
			ship.send(2, slices.Concat(series("log/a", 0, 150), []string{"log/a=" + strings.Repeat("x", 200_000), "a/b/c/d/e/f/g/h/i=deep"},
				series("log/a", 150, 100), series("camera/a", 0, 300), []string{"alarm/a=1"})...)
			assert.Less(t, len(far.Until(t, "alarm/a=1")), 100)
			far.awaitAll(t, "log/", series("log/a", 0, 250))
			ship.awaitDrained()
			status := ship.status()
			assert.Equal(t, uint64(2), status.Dropped["refused"])
			assert.Equal(t, 300, len(firstCopies(far.All(), "camera/"))+int(status.Rules[1].Dropped))
			assert.Contains(t, ship.awaitProblem("bridge_refused").Cause, "at most 50 filters")
			counts := aws.Counts()
			assert.Zero(t, counts.HungUp+counts.Ignored+counts.Discarded, "%+v", counts)
		})
	}
}

func TestATopicThatTheBrokerHangsUpOnHoldsNoOtherBack(t *testing.T) {
	t.Parallel()
	aws := mqtttest.StartAWS(t, mqtttest.AWSOptions{})
	far := &shore{Inbox: mqtttest.Connect(t, aws.Address).ListenAt("#", 1)}
	ship := startSite(t, `url: %s, limits: {preset: aws-iot}, out: [{topic: "denied/#", utility: {weight: 9}}, {topic: "#"}]`, aws.Address)
	ship.send(1, slices.Concat([]string{"denied/a=1"}, series("log/a", 0, 30))...)
	far.awaitAll(t, "log/", series("log/a", 0, 30))
	assert.Contains(t, ship.awaitProblem("bridge_refused").Cause, "denied/a")
	assert.Equal(t, int64(1), ship.status().Rules[0].BacklogEvents)
}

func TestARefusedTopicWaitsUntilTheAccessListIsMended(t *testing.T) {
	t.Parallel()
	list := mqtttest.WriteFile(t, "acl", "topic read #\ntopic write alarm/#\n")
	far := startShore(t, "acl_file "+list)
	ship := startSite(t, "url: %s, %s", far.Address, shipRules)
	ship.send(1, slices.Concat(series("log/a", 0, 50), []string{"alarm/a=1"})...)
	far.Expect(t, "alarm/a=1")
	assert.Contains(t, ship.awaitProblem("bridge_refused").Cause, "not authorized")

	require.NoError(t, os.WriteFile(list, []byte("topic readwrite #\n"), 0o600))
	require.NoError(t, far.broker.Signal(syscall.SIGHUP))
	ship.awaitDrained()
	testenv.Await(t, "the log", func() bool { return len(firstCopies(far.All(), "log/")) == 50 })
	ship.await("the problem to end", func(b policy.BridgeStats) bool { return len(b.Problems) == 0 })
}

func TestABrokerWithOnlyQoS0StillDrainsTheSpool(t *testing.T) {
	t.Parallel()
	far := startShore(t, "max_qos 0")
	ship := startSite(t, "url: %s, %s", far.Address, shipRules)
	ship.send(1, series("log/a", 0, 100)...)
	far.awaitAll(t, "log/", series("log/a", 0, 100))
	ship.awaitDrained()
}

func TestIncomingTopicsLeaveTheReserveAlone(t *testing.T) {
	t.Parallel()
	const keys = `url: %s, quota: %s/100000h, in: [{topic: "both/#"}], %s`
	far := startShore(t)
	ship := startSite(t, keys, far.Address, "1MB", shipRules)
	aboard := ship.client().Listen("both/#")
	awaitFetching(t, far.peer, "", aboard)
	for range 200 {
		far.peer.Send("both/order", 1, false, strings.Repeat("x", 10_000))
	}
	far.peer.Send("both/order", 1, false, "last")
	ship.awaitProblem("quota_overdrawn")
	ship.send(1, "alarm/a=1")
	far.Until(t, "alarm/a=1")
	ship.reload(keys, far.Address, "1GB", shipRules)
	aboard.Until(t, "both/order=last")
}

func TestARestartDoesNotSpoolRetainedEventsAgain(t *testing.T) {
	t.Parallel()
	far := startShore(t)
	ship := startSite(t, "url: %s, %s", far.Address, shipRules)
	ship.client().Send("log/a", 1, true, "1")
	ship.awaitDrained()
	ship.client().Send("other/a", 0, true, "state")
	far.Until(t, "other/a=state")
	ship.stop()
	ship.start("url: %s, %s", far.Address, shipRules)
	// Subscriptions replay in the order of the rules.
	far.Expect(t, "log/a=1", "other/a=state", "other/a=state")
}

func TestAMuteURLHoldsNoOtherUp(t *testing.T) {
	t.Parallel()
	mute, far := startShore(t), startShore(t)
	mute.Freeze(true)
	start := time.Now()
	ship := startSite(t, "url: [%s, %s], %s", mute.Address, far.Address, shipRules)
	ship.send(1, "alarm/a=1")
	far.Until(t, "alarm/a=1")
	assert.Less(t, time.Since(start), 10*time.Second)
	start = time.Now()
	far.Cut()
	ship.send(1, "alarm/a=2")
	far.Until(t, "alarm/a=2")
	assert.Less(t, time.Since(start), 4*time.Second)
}
