package gateway

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func TestPublishIsAcknowledgedOnlyOnceTheBrokerHasIt(t *testing.T) {
	for qos, acknowledgement := range map[mqttsn.QoS]mqttsn.Type{1: mqttsn.PubAck, 2: mqttsn.PubRec} {
		w := newWorld(t, Config{})
		d := w.client(1, 0)
		event := packet{Type: mqttsn.Publish, Flags: flags{QoS: qos, Retain: true}, TopicID: d.register("a"), MessageID: 7, Data: []byte("x")}

		w.offline = true
		assert.Equal(t, mqttsn.Congestion, d.ask(event, mqttsn.PubAck).Code)
		w.offline, w.publishErr = false, errors.New("the connection dropped")
		assert.Equal(t, mqttsn.Congestion, d.ask(event, mqttsn.PubAck).Code)

		w.publishErr, w.stalled = nil, true
		d.send(event)
		d.send(event)
		assert.Empty(t, d.drain())
		w.stalled = false
		w.settle()
		assert.EqualValues(t, 7, d.expect(acknowledgement).MessageID)
		assert.Equal(t, []upstream.Event{{Topic: "a", Payload: []byte("x"), QoS: byte(qos), Retained: true}}, w.published)
		assert.Equal(t, counts{"broker_unavailable": 2, "duplicate": 1}, w.discarded())
	}
}

func TestPublishWithAnUnknownIDIsRejected(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0)
	for qos := range mqttsn.QoS(3) {
		assert.Equal(t, mqttsn.InvalidTopicID, d.ask(packet{Type: mqttsn.Publish, Flags: flags{QoS: qos}, TopicID: 1}, mqttsn.PubAck).Code)
	}
	assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.Register, Topic: "a/+"}, mqttsn.RegAck).Code)
	assert.Empty(t, w.published)
}

func TestQoS2FromAClientIsPublishedExactlyOnce(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0)
	event := packet{Type: mqttsn.Publish, Flags: flags{QoS: 2}, TopicID: d.register("a"), MessageID: 7, Data: []byte("x")}
	release := packet{Type: mqttsn.PubRel, MessageID: 7}
	for _, p := range []packet{event, event, release, release, event} {
		d.send(p)
	}
	assert.Equal(t, []string{"PUBREC", "PUBREC", "PUBCOMP", "PUBCOMP"}, d.drain(), "the late copy gets no answer")
	assert.Len(t, w.published, 1)

	w.advance(5 * time.Second)
	d.ask(event, mqttsn.PubRec)
	d.ask(release, mqttsn.PubComp)
	event.Data = []byte("y")
	d.ask(event, mqttsn.PubRec)
	assert.Len(t, w.published, 3, "a message id can be used again")
}

func TestUnacknowledgedPublishesOfOneClientAreBounded(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0)
	event := packet{Type: mqttsn.Publish, Flags: flags{QoS: 1}, TopicID: d.register("a")}
	w.stalled = true
	for event.MessageID = range uint16(maxReceipts + 1) {
		d.send(event)
	}
	assert.Equal(t, packet{Type: mqttsn.PubAck, TopicID: event.TopicID, MessageID: maxReceipts, Code: mqttsn.Congestion}, d.expect(mqttsn.PubAck))
}

func TestRetransmissionBacksOffAndThenLosesASilentClient(t *testing.T) {
	w := newWorld(t, Config{})
	dead, alive := w.client(1, 1, "a"), w.client(2, 1, "a").oblige()
	start := w.Now
	w.emit("a", 1, numbers(0, 100)...)
	assert.Equal(t, numbers(0, 100), alive.drain(), "the dead client holds up nobody")

	w.advance(5 * time.Minute)
	require.Len(t, dead.inbox, maxRetries+1)
	for i, second := range []time.Duration{0, 1, 3, 7, 15, 25, 35} {
		assert.Equal(t, second*time.Second, dead.inbox[i].at-start)
		assert.Equal(t, i > 0, dead.inbox[i].Dup)
		assert.Equal(t, dead.inbox[0].MessageID, dead.inbox[i].MessageID)
	}
	assert.Len(t, w.byID, 1)
	assert.Equal(t, counts{"disconnected": 100}, w.discarded())
}

func TestRetransmissionFollowsTheRoundTrip(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "a")
	copies := 0
	for range 10 {
		w.emit("a", 1, "x")
		w.advance(3 * time.Second)
		copies = len(d.inbox)
		d.acknowledge(d.inbox[0].packet, mqttsn.Accepted)
		d.drain()
	}
	assert.Equal(t, 1, copies, "a slow client is no longer sent copies")
}

func TestQoS0DoesNotWaitForAnAcknowledgement(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "a", "b")
	w.emit("a", 1, "unanswered", "waits")
	w.emit("b", 0, "passes")
	assert.Equal(t, []string{"unanswered", "passes"}, d.drain())
}

func TestReliableEventsKeepTheirOrderAcrossAReconnect(t *testing.T) {
	for name, leave := range map[string]func(*device){
		"taken over":   func(*device) {},
		"disconnected": func(d *device) { d.send(packet{Type: mqttsn.Disconnect}) },
		"asleep":       func(d *device) { d.sleep(60) },
		"lost":         func(d *device) { d.w.advance(time.Hour) },
	} {
		for _, qos := range []byte{1, 2} {
			t.Run(fmt.Sprint(name, " at QoS ", qos), func(t *testing.T) {
				w := newWorld(t, Config{})
				d := w.device(1).connect("c", false)
				d.subscribe("a/#", 2)
				w.emit("a/x", qos, "0")
				d.acknowledge(d.expect(mqttsn.Register), mqttsn.Accepted)
				first := d.expect(mqttsn.Publish)
				w.emit("a/y", qos, "1")
				leave(d)
				w.emit("a/x", qos, "2")

				back := w.device(2).oblige().connect("c", false)
				again := back.inbox[slices.IndexFunc(back.inbox, func(a arrival) bool { return a.Type == mqttsn.Publish })]
				assert.True(t, again.Dup)
				assert.Equal(t, first.MessageID, again.MessageID)
				assert.Equal(t, numbers(0, 3), back.events())
			})
		}
	}
}

func TestQoS2ResumesWithPubRelAfterAReconnect(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.device(1).connect("c", false)
	d.subscribe("a", 2)
	w.emit("a", 2, "x")
	d.acknowledge(d.expect(mqttsn.Publish), mqttsn.Accepted)
	w.advance(300 * time.Millisecond)
	assert.Equal(t, []string{"PUBREL", "PUBREL"}, d.drain())
	assert.Equal(t, []string{"PUBREL"}, w.device(2).oblige().connect("c", false).drain())
}
