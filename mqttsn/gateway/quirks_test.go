package gateway

import (
	"encoding/hex"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	mqtt "github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func loggingWorld(t *testing.T, config Config) (*world, *testenv.Output) {
	log := new(testenv.Output)
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	return newWorld(t, config), log
}

// raw sends bytes in hexadecimal, followed by text.
func (d *device) raw(header, text string) {
	data, err := hex.DecodeString(strings.ReplaceAll(header, " ", ""))
	require.NoError(d.w.t, err)
	d.w.receive(d.path, append(data, text...))
	d.w.settle()
}

func TestNamesThatEndAsCStringsDo(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.device(1)
	d.raw("0b 04 0c 01 003c", "node\x00")
	d.expect(mqttsn.WillTopicReq)
	d.raw("08 07 00", "gone\x00")
	d.expect(mqttsn.WillMsgReq)
	d.raw("04 09", "x\x00")
	assert.Equal(t, mqttsn.Accepted, d.expect(mqttsn.ConnAck).Code)
	d.raw("09 12 00 0001", "a/#\x00")
	assert.Equal(t, mqttsn.Accepted, d.expect(mqttsn.SubAck).Code)
	d.raw("0a 0a 0000 0002", "a/b\x00")
	id := d.expect(mqttsn.RegAck).TopicID
	assert.Equal(t, id, d.register("a/b"))
	d.raw("08 0c 02 7400 0000", "1")
	d.raw("09 0c 02 7474 0000", "2\x00\x00\x00") // padded to the size of a buffer
	d.raw("09 14 00 0003", "a/#\x00")
	d.expect(mqttsn.UnsubAck)
	assert.Empty(t, w.byID["node"].client.Subscriptions())

	d.sleep(10)
	moved := w.device(2)
	moved.raw("07 16", "node\x00")
	moved.expect(mqttsn.PingResp)
	w.advance(time.Minute)
	assert.Equal(t, []upstream.Event{
		{Topic: "t", Payload: []byte("1")}, {Topic: "tt", Payload: []byte("2\x00")}, {Topic: "gone", Payload: []byte("x\x00")},
	}, w.published)
}

// Paho's library sends a name's length in place of an id, and the name before the payload.
func TestQoSMinusOneWithANormalTopicIsNeverGuessedAt(t *testing.T) {
	w, log := loggingWorld(t, Config{})
	d := w.client(1, 0)
	for _, name := range numbers(0, 5) {
		d.register("topic" + name)
	}
	d.raw("10 0c 60 0005 0000", "hellotest")
	w.device(2).raw("10 0c 60 0005 0000", "hellotest")
	assert.Empty(t, w.published)
	assert.Equal(t, map[string]uint64{"invalid_topic": 2}, w.discarded())
	assert.Contains(t, log.String(), "QoS -1 needs a predefined id")
}

func TestEachRefusalIsLoggedOnceWithItsCause(t *testing.T) {
	for cause, offend := range map[string]func(d *device){
		"has 0":                   func(d *device) { d.raw("07 04 04 01 003c", "\x00") },
		"control characters":      func(d *device) { d.raw("09 04 04 01 003c", "a\x00b") },
		"not for MQTT-SN 1.2":     func(d *device) { d.raw("07 04 04 02 003c", "a") },
		"the datagram has 4":      func(d *device) { d.raw("02 16", "zz") },
		"wildcards":               func(d *device) { d.raw("09 0a 0000 0002", "a/#") },
		"must be the last level":  func(d *device) { d.raw("08 12 00 0001", "#/a") },
		"gateway.predefined":      func(d *device) { d.raw("08 0c 01 0001 0000", "x") },
		"has not registered it":   func(d *device) { d.raw("08 0c 20 0009 0001", "x") },
		"the will has no topic":   func(d *device) { d.raw("03 1c", "x") },
		"beyond limits.payload":   func(d *device) { d.raw("0a 0c 02 7474 0000", "xyz") },
		"limits.clients is reach": func(d *device) { d.raw("07 04 04 01 003c", "b") },
	} {
		w, log := loggingWorld(t, Config{Limits: Limits{Payload: 2, Clients: 1}})
		d := w.client(1, 0)
		offend(d)
		offend(d)
		assert.Equal(t, 1, strings.Count(log.String(), "\n"), cause)
		assert.Contains(t, log.String(), cause)
		assert.Contains(t, log.String(), "192.0.2.1:1")
	}
}

func TestTheLogOfRefusalsIsBounded(t *testing.T) {
	w, log := loggingWorld(t, Config{})
	for _, n := range numbers(1000, 2000) {
		w.device(1).raw("0b 04 04 01 003c", "\x01"+n)
	}
	assert.Equal(t, maxExplained+1, strings.Count(log.String(), "\n"))
}

// RIOT's clients answer no REGISTER, and emCute rejects a PUBLISH with the DUP flag.
func TestClientThatKnowsNeitherRegisterNorDup(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "a")
	w.emit("a", 1, "1")
	d.acknowledge(d.expect(mqttsn.Publish), mqttsn.InvalidTopicID) // it overtook the SUBACK
	var got []string
	for range 200 {
		w.advance(100 * time.Millisecond)
		for len(d.inbox) > 0 {
			p := d.inbox[0].packet
			switch d.inbox = d.inbox[1:]; {
			case p.Type != mqttsn.Publish:
			case p.Dup:
				d.acknowledge(p, mqttsn.NotSupported)
			default:
				got = append(got, string(p.Data))
				d.acknowledge(p, mqttsn.Accepted)
			}
		}
	}
	assert.Equal(t, []string{"1"}, got)
	assert.Empty(t, w.discarded())
}

func TestWhatTheBrokerRefusesIsToldToTheClient(t *testing.T) {
	for code, err := range map[mqttsn.ReturnCode]error{
		mqttsn.NotSupported: mqtt.Errorf(mqtt.NotAuthorized, "no"), mqttsn.Congestion: mqtt.Errorf(mqtt.QuotaExceeded, "later"),
	} {
		w := newWorld(t, Config{})
		d := w.client(1, 0)
		id := d.register("a")
		w.publishErr = err
		for qos := mqttsn.QoS(2); qos > 0 || qos == 0 && code == mqttsn.NotSupported; qos-- {
			answer := d.ask(packet{Type: mqttsn.Publish, Flags: flags{QoS: qos}, TopicID: id, MessageID: uint16(qos)}, mqttsn.PubAck)
			assert.Equal(t, code, answer.Code)
		}
		assert.NotZero(t, w.discarded()["broker_refused"])
	}
}

func TestWillsAreGivenUp(t *testing.T) {
	for reason, err := range map[string]error{"broker_refused": mqtt.Errorf(mqtt.NotAuthorized, "no"), "broker_unavailable": upstream.ErrOffline} {
		w, log := loggingWorld(t, Config{SessionExpiry: time.Minute})
		d := w.device(1)
		d.raw("07 04 0c 01 0001", "a")
		d.raw("07 07 40", "gone")
		d.raw("03 09", "x")
		w.publishErr = err
		w.advance(2 * time.Minute)
		assert.Zero(t, w.lateWills.Len())
		assert.Equal(t, map[string]uint64{reason: 1}, w.discarded())
		assert.Contains(t, log.String(), "refused a will")
	}
}

func TestRevokedSubscriptionDisconnectsOnlyItsClient(t *testing.T) {
	w := newWorld(t, Config{})
	d, other := w.client(1, 0, "a"), w.client(2, 0, "b")
	w.onRevoked(w.byID["client1"].subscription("a"), mqtt.Errorf(mqtt.NotAuthorized, "no"))
	w.emit("b", 0, "1")
	assert.Equal(t, []string{"DISCONNECT"}, d.drain())
	assert.Equal(t, []string{"1"}, other.drain())
}
