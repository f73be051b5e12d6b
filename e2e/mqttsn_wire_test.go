package e2e

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/gateway"
)

// These tests hold the gateway to the specification, packet by packet, where our own client would not go.

var (
	snConnect = mqttsn.Packet{Type: mqttsn.Connect, Flags: mqttsn.Flags{CleanSession: true}, Duration: 60, ClientID: "pump"}
	snSleep   = mqttsn.Packet{Type: mqttsn.Disconnect, Duration: 60}
	snWake    = mqttsn.Packet{Type: mqttsn.PingReq, ClientID: "pump"}
)

func snSubscribe(id uint16, filter string, qos mqttsn.QoS) mqttsn.Packet {
	return mqttsn.Packet{Type: mqttsn.Subscribe, Flags: mqttsn.Flags{QoS: qos}, MessageID: id, Topic: filter}
}

// snConnected gives a session in which nothing is repeated while the test runs.
func snConnected(t *testing.T) (*snSite, *snWire) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{Retry: time.Minute})
	w := s.wire()
	require.Equal(t, mqttsn.Accepted, w.ask(snConnect, mqttsn.ConnAck).Code)
	return s, w
}

// settle returns once the gateway has dealt with all that was sent, whatever it answered.
func (w *snWire) settle() (answers []mqttsn.Type) {
	w.t.Helper()
	w.send(mqttsn.Packet{Type: mqttsn.Register, MessageID: 999, Topic: "settled"})
	for p := w.next(); p.Type != mqttsn.RegAck; p = w.next() {
		answers = append(answers, p.Type)
	}
	return answers
}

func TestMQTTSNStrangersAreToldToConnect(t *testing.T) {
	s, _ := snConnected(t)
	stranger := s.wire()
	for _, kind := range []mqttsn.Type{mqttsn.Register, mqttsn.Publish, mqttsn.PubRel, mqttsn.Subscribe, mqttsn.Unsubscribe,
		mqttsn.PingReq, mqttsn.WillTopicUpd, mqttsn.WillMsgUpd, mqttsn.Disconnect} {
		stranger.ask(mqttsn.Packet{Type: kind, MessageID: 1, Topic: "a/b"}, mqttsn.Disconnect)
	}
	_, err := stranger.Write([]byte{7, byte(mqttsn.Connect), 4, 2, 0, 60, 'x'})
	require.NoError(t, err)
	assert.Equal(t, mqttsn.NotSupported, stranger.expect(mqttsn.ConnAck).Code, "another version of the protocol")
}

func TestMQTTSNBadTopicsAreRejected(t *testing.T) {
	_, w := snConnected(t)
	for qos := range mqttsn.QoS(3) {
		for _, kind := range []mqttsn.TopicKind{mqttsn.Normal, mqttsn.Predefined} {
			id := uint16(qos) * 5
			assert.Equal(t, mqttsn.Packet{Type: mqttsn.PubAck, TopicID: 99, MessageID: id, Code: mqttsn.InvalidTopicID},
				w.ask(mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{QoS: qos, TopicKind: kind}, TopicID: 99, MessageID: id}, mqttsn.PubAck))
		}
	}
	unknown := mqttsn.Packet{Type: mqttsn.Subscribe, Flags: mqttsn.Flags{TopicKind: mqttsn.Predefined}, TopicID: 99, MessageID: 1}
	assert.Equal(t, mqttsn.InvalidTopicID, w.ask(unknown, mqttsn.SubAck).Code)
	assert.NotEqual(t, mqttsn.Accepted, w.ask(snSubscribe(2, "a/#/b", 0), mqttsn.SubAck).Code)
	assert.NotEqual(t, mqttsn.Accepted, w.ask(mqttsn.Packet{Type: mqttsn.Register, MessageID: 3, Topic: "a/+"}, mqttsn.RegAck).Code)
}

func TestMQTTSNWildcardEventsWaitForTheirRegistration(t *testing.T) {
	s, w := snConnected(t)
	assert.Zero(t, w.ask(snSubscribe(1, "a/+", 0), mqttsn.SubAck).TopicID)
	s.mqtt.Send("a/refused", 1, false, "1")
	refused := w.expect(mqttsn.Register)
	assert.Empty(t, w.settle())
	w.send(mqttsn.Packet{Type: mqttsn.RegAck, TopicID: refused.TopicID, MessageID: refused.MessageID, Code: mqttsn.NotSupported})
	w.settle()
	s.mqtt.Send("a/refused", 1, false, "2")
	s.mqtt.Send("a/accepted", 1, false, "3")
	accepted := w.expect(mqttsn.Register)
	assert.Equal(t, "a/accepted", accepted.Topic)
	assert.Equal(t, mqttsn.Packet{Type: mqttsn.Publish, TopicID: accepted.TopicID, Data: []byte("3")},
		w.ask(mqttsn.Packet{Type: mqttsn.RegAck, TopicID: accepted.TopicID, MessageID: accepted.MessageID}, mqttsn.Publish))
}

func TestMQTTSNGatewayRepeatsWithTheDupFlag(t *testing.T) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{Retry: 200 * time.Millisecond})
	w := s.wire()
	w.ask(snConnect, mqttsn.ConnAck)
	w.ask(snSubscribe(1, "a/b", 1), mqttsn.SubAck)
	s.mqtt.Send("a/b", 2, false, "x")
	first := w.expect(mqttsn.Publish)
	assert.Equal(t, mqttsn.Flags{QoS: 1}, first.Flags, "the subscription's QoS is the lower")
	first.Dup = true
	assert.Equal(t, first, w.expect(mqttsn.Publish))
}

func TestMQTTSNCleanSessionForgetsSubscriptions(t *testing.T) {
	s, w := snConnected(t)
	w.ask(snSubscribe(1, "a/old", 0), mqttsn.SubAck)
	successor := s.wire()
	successor.ask(snConnect, mqttsn.ConnAck)
	w.expect(mqttsn.Disconnect)
	successor.ask(snSubscribe(1, "a/new", 0), mqttsn.SubAck)
	s.mqtt.Send("a/old", 1, false, "old")
	s.mqtt.Send("a/new", 1, false, "new")
	assert.Equal(t, "new", string(successor.expect(mqttsn.Publish).Data))
}

func TestMQTTSNLateCopyOfUnsubscribe(t *testing.T) {
	s, w := snConnected(t)
	unsubscribe := mqttsn.Packet{Type: mqttsn.Unsubscribe, MessageID: 2, Topic: "a/b"}
	w.ask(snSubscribe(1, "a/b", 0), mqttsn.SubAck)
	w.ask(unsubscribe, mqttsn.UnsubAck)
	w.ask(snSubscribe(3, "a/b", 0), mqttsn.SubAck)
	w.ask(snSubscribe(4, "a/end", 0), mqttsn.SubAck)
	w.send(unsubscribe)
	w.settle()
	s.mqtt.Send("a/b", 1, false, "still wanted")
	s.mqtt.Send("a/end", 1, false, "end")
	assert.Equal(t, "still wanted", string(w.expect(mqttsn.Publish).Data))
}

func TestMQTTSNLateCopyOfSleep(t *testing.T) {
	s, w := snConnected(t)
	w.ask(snSubscribe(1, "a/b", 0), mqttsn.SubAck)
	w.ask(snSleep, mqttsn.Disconnect)
	resume := snConnect
	resume.CleanSession = false
	w.ask(resume, mqttsn.ConnAck)
	w.send(snSleep)
	w.settle()
	w.ask(mqttsn.Packet{Type: mqttsn.PingReq}, mqttsn.PingResp) // as only a client that thinks itself active does
	s.mqtt.Send("a/b", 1, false, "x")
	assert.Contains(t, []mqttsn.Type{mqttsn.Register, mqttsn.Publish}, w.next().Type)
}

func TestMQTTSNLateCopyOfConnect(t *testing.T) {
	s, w := snConnected(t)
	w.ask(snSubscribe(1, "a/b", 0), mqttsn.SubAck)
	w.ask(snSleep, mqttsn.Disconnect)
	w.send(snConnect)
	w.settle()
	s.mqtt.Send("a/b", 1, false, "x")
	testenv.Await(t, "the kept event", func() bool {
		w.send(snWake)
		return w.next().Type != mqttsn.PingResp
	})
}

func TestMQTTSNNothingIsAcknowledgedWithoutTheBroker(t *testing.T) {
	s, w := snConnected(t)
	s.broker.Stop()
	for qos := mqttsn.QoS(1); qos <= 2; qos++ {
		publish := mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{QoS: qos, TopicKind: mqttsn.Predefined}, TopicID: 7, MessageID: uint16(qos)}
		assert.Equal(t, mqttsn.Congestion, w.ask(publish, mqttsn.PubAck).Code)
	}
}
