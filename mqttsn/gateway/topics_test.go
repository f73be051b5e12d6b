package gateway

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func TestTopicIDIsNotUsedBeforeItsRegisterIsAccepted(t *testing.T) {
	for qos := range byte(3) {
		w := newWorld(t, Config{})
		d := w.client(1, 2, "a/#", "known")
		w.emit("a/x", qos, "0", "1")
		register := d.expect(mqttsn.Register)
		assert.Equal(t, "a/x", register.Topic)
		w.emit("known", 0, "passes")
		assert.Equal(t, []string{"passes"}, d.drain())

		d.acknowledge(register, mqttsn.Congestion)
		d.send(packet{Type: mqttsn.RegAck, TopicID: register.TopicID, MessageID: register.MessageID + 1})
		w.advance(time.Second)
		assert.Equal(t, register, d.expect(mqttsn.Register), "it is asked again")
		assert.Empty(t, d.drain())

		d.oblige().acknowledge(register, mqttsn.Accepted)
		assert.Equal(t, register.TopicID, d.inbox[0].TopicID)
		assert.Equal(t, numbers(0, 2), d.events())
	}
}

func TestTopicIDIsNotUsedAfterItsRegisterIsRejected(t *testing.T) {
	for qos := range byte(3) {
		for _, code := range []mqttsn.ReturnCode{mqttsn.InvalidTopicID, mqttsn.NotSupported} {
			w := newWorld(t, Config{})
			d := w.client(1, 2, "a/#")
			w.emit("a/x", qos, "0", "1")
			register := d.expect(mqttsn.Register)
			d.oblige()
			w.emit("a/y", qos, "behind it")
			d.acknowledge(register, code)
			w.emit("a/x", qos, "2")
			w.advance(time.Minute)
			assert.Equal(t, []string{"behind it"}, d.events())
			assert.Equal(t, counts{"topic_refused": 3}, w.discarded())

			d.subscribe("a/#", 2)
			w.emit("a/x", qos, "wanted again")
			assert.Equal(t, []string{"wanted again"}, d.events())
		}
	}
}

func TestClientThatDoesNotKnowAnIDIsToldItAgain(t *testing.T) {
	for qos, want := range [][]string{{"1"}, {"0", "1"}, {"0", "1"}} {
		w := newWorld(t, Config{})
		d := w.client(1, 2, "a")
		w.emit("a", byte(qos), "0")
		event := d.expect(mqttsn.Publish)
		d.send(packet{Type: mqttsn.PubAck, TopicID: event.TopicID, MessageID: event.MessageID, Code: mqttsn.InvalidTopicID})
		w.emit("a", byte(qos), "1")
		register := d.expect(mqttsn.Register)
		assert.Empty(t, d.drain())
		d.oblige().acknowledge(register, mqttsn.Accepted)
		assert.Equal(t, want, d.events())
	}
}

func TestClientThatIgnoresRegisterStillGetsItsOtherTopics(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "a/#", "known")
	w.emit("a/x", 1, "never")
	w.emit("known", 1, "in the end")
	for range 12 {
		w.advance(10 * time.Second)
		d.send(packet{Type: mqttsn.PingReq})
	}
	assert.Equal(t, []string{"in the end"}, slices.Compact(d.events()))
	assert.Equal(t, counts{"topic_refused": 1}, w.discarded())
}

func TestPredefinedIDsAndShortNames(t *testing.T) {
	w := newWorld(t, Config{Predefined: map[uint16]string{9: "building/smoke"}})
	d := w.client(1, 0)
	short, _ := mqttsn.ShortID("ab")
	for name, id := range map[string]alias{"building/smoke": {mqttsn.Predefined, 9}, "ab": {mqttsn.Short, short}} {
		request := packet{Type: mqttsn.Subscribe, Flags: flags{TopicKind: id.kind}, TopicID: id.id}
		assert.Equal(t, mqttsn.Accepted, d.ask(request, mqttsn.SubAck).Code)
		w.emit(name, 0, "x")
		event := d.expect(mqttsn.Publish)
		assert.Equal(t, id, alias{event.TopicKind, event.TopicID})

		event.QoS = -1
		w.device(2).send(event)
		assert.Equal(t, upstream.Event{Topic: name, Payload: []byte("x")}, w.published[len(w.published)-1], "QoS -1 needs no connection")

		request.Type = mqttsn.Unsubscribe
		d.ask(request, mqttsn.UnsubAck)
		assert.Empty(t, w.filters)
	}
	unknown := packet{Type: mqttsn.Subscribe, Flags: flags{TopicKind: mqttsn.Predefined}, TopicID: 8}
	assert.Equal(t, mqttsn.InvalidTopicID, d.ask(unknown, mqttsn.SubAck).Code)
	assert.Empty(t, w.device(2).drain())
}

func TestSubscribeIsAnsweredOnlyOnceTheBrokerHas(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0)
	w.stalled = true
	for range 3 {
		d.send(packet{Type: mqttsn.Subscribe, MessageID: 5, Topic: "a"})
	}
	assert.Empty(t, d.drain())
	w.stalled = false
	w.settle()
	assert.Equal(t, []string{"SUBACK"}, d.drain())

	w.stalled, w.offline = true, true
	d.send(packet{Type: mqttsn.Subscribe, Topic: "b"})
	assert.Equal(t, mqttsn.Congestion, d.ask(packet{Type: mqttsn.Subscribe, Topic: "b"}, mqttsn.SubAck).Code, "a retry while the broker is away")
	w.stalled, w.offline = false, false

	assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.Subscribe, Topic: "forbidden"}, mqttsn.SubAck).Code)
	assert.Equal(t, mqttsn.InvalidTopicID, d.ask(packet{Type: mqttsn.Subscribe, Topic: "a/#/b"}, mqttsn.SubAck).Code)
}

func TestOverlappingFiltersDeliverOnceAtTheHighestQoS(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0, "a/x", "#").oblige()
	d.subscribe("a/+", 1)
	w.emit("a/x", 2, "0")
	assert.EqualValues(t, 1, d.expect(mqttsn.Publish).QoS)

	d.ask(packet{Type: mqttsn.Unsubscribe, Topic: "a/+"}, mqttsn.UnsubAck)
	w.emit("a/x", 2, "1")
	assert.EqualValues(t, 0, d.expect(mqttsn.Publish).QoS)
	assert.Empty(t, d.drain())
}

func TestRetainedEventGoesOnlyToTheNewSubscriptionAndIsNotShed(t *testing.T) {
	w := newWorld(t, Config{})
	earlier := w.client(1, 0, "a")
	w.retained["a"] = upstream.Event{Topic: "a", Payload: []byte("state"), Retained: true}
	w.enforce(Policy{Flows: []Flow{{Client: port(2), Treatment: Treatment{Keep: 0}}}})
	assert.True(t, w.client(2, 0, "a").expect(mqttsn.Publish).Retain)
	assert.Empty(t, earlier.drain())
}

func TestLimitsAreRefusedJustPastTheirValues(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Subscriptions: 2, Topics: 5, TopicIDs: 6, Payload: 3}})
	subscribe := func(d *device, filter string) mqttsn.ReturnCode {
		return d.ask(packet{Type: mqttsn.Subscribe, Topic: filter}, mqttsn.SubAck).Code
	}
	d := w.client(1, 0, "s1", "s2")
	assert.Equal(t, mqttsn.Congestion, subscribe(d, "s3"))
	assert.Equal(t, mqttsn.Accepted, subscribe(d, "s2"), "a repeat is not one more")
	id := d.register("r1")
	d.register("r2")
	assert.Equal(t, mqttsn.Congestion, d.ask(packet{Type: mqttsn.Register, Topic: "r3"}, mqttsn.RegAck).Code)
	assert.Equal(t, id, d.register("r1"))

	other := w.client(2, 0, "fifth")
	assert.Equal(t, mqttsn.Congestion, subscribe(other, "sixth"), "topics")
	assert.Equal(t, mqttsn.Accepted, subscribe(other, "s1"))
	assert.Equal(t, mqttsn.Congestion, subscribe(w.client(3, 0), "s1"), "topic ids")

	w.emit("s2", 0, "123", "1234")
	assert.Equal(t, []string{"123"}, d.drain())
	assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.Publish, TopicID: id, Data: []byte("1234")}, mqttsn.PubAck).Code)
	assert.Equal(t, counts{"subscription_limit": 2, "topic_limit": 2, "too_large": 2}, w.discarded())
}

func TestAllSubscriptionsTogetherAreBounded(t *testing.T) {
	for limits, fill := range map[Limits][]string{{TopicIDs: 2}: {"a/#", "b/#"}, {Topics: 1}: {"a/b/c/#"}} {
		w := newWorld(t, Config{Limits: limits})
		first, second := w.client(1, 0, fill...), w.client(2, 0)
		assert.Equal(t, mqttsn.Congestion, second.ask(packet{Type: mqttsn.Subscribe, Topic: "#"}, mqttsn.SubAck).Code)
		first.send(packet{Type: mqttsn.Disconnect})
		second.subscribe("#", 0)
	}
}

func TestEventTooLargeForItsPathDoesNotBlockTheNext(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.deviceAt(address{port(1), "node"}).oblige().connect("c", true)
	d.subscribe("a", 1)
	for qos := range byte(2) {
		w.emit("a", qos, strings.Repeat("x", maxPayload), "next")
		assert.Equal(t, []string{"next"}, d.drain())
	}
	assert.Equal(t, counts{"too_large": 2}, w.discarded())
}

func TestIdleTopicsAreForgottenUnlessAClientHoldsTheirID(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Topics: 100}})
	d := w.client(1, 0, "job/#", "subscribed").oblige()
	id := d.register("registered")
	w.emit("job/learnt", 0, "")
	learnt := d.expect(mqttsn.Register).TopicID
	d.drain()
	d.send(packet{Type: mqttsn.Publish, TopicID: learnt})
	for _, n := range numbers(0, 1000) {
		w.emit("job/"+n, 0, n)
		w.advance(100 * time.Millisecond)
	}
	assert.Equal(t, numbers(0, 1000), d.events(), "names that never repeat do not fill the table")

	w.advance(route.TopicIdle + time.Minute)
	topics, _, _ := w.Sizes()
	assert.Equal(t, 3, topics)
	d.send(packet{Type: mqttsn.Publish, TopicID: id})
	d.send(packet{Type: mqttsn.Publish, TopicID: learnt})
	assert.Equal(t, []upstream.Event{{Topic: "registered"}, {Topic: "job/learnt"}}, w.published[1:])
}

func TestTopicIDsGoRoundAndSkipThoseInUse(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0, "first", "second")
	w.byID["client1"].lastTopicID = maxTopicID - 1
	assert.EqualValues(t, maxTopicID, d.register("last"))
	assert.EqualValues(t, 3, d.register("next"))
}
