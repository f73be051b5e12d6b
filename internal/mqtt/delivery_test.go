package mqtt_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestEventsComeInOrderWithinReceiveMaximum(t *testing.T) {
	s := plain(t)
	subscriber := s.connect(packet.Connect{Properties: packet.Properties{ReceiveMaximum: 5}})
	subscriber.Subscribe("a", 1)
	publisher := s.client()
	for i := range 200 {
		publisher.Publish(event("a", 1, fmt.Sprint(i)))
	}
	for next := 0; next < 200; {
		var acks []packet.Packet
		for range 5 {
			p := mqtttest.Next[*packet.Publish](subscriber)
			require.Equal(t, fmt.Sprint(next), string(p.Payload))
			acks, next = append(acks, &packet.Ack{Kind: packet.PUBACK, ID: p.ID}), next+1
		}
		subscriber.Send(&packet.Pingreq{})
		mqtttest.Next[*packet.Pingresp](subscriber)
		subscriber.Send(acks...)
	}
}

func TestASubscriberThatStopsReadingHoldsNobodyUp(t *testing.T) {
	for qos := range byte(3) {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			s := plain(t)
			s.subscriber("#", qos)
			watcher, publisher := s.subscriber("alarm", 1), s.client()
			for i := range 10 {
				for range 100 {
					require.Equal(t, packet.Success, publisher.Publish(event("bulk", 1, strings.Repeat("x", 20_000))))
				}
				publisher.Publish(event("alarm", 1, fmt.Sprint(i)))
				require.Equal(t, []string{fmt.Sprint("alarm=", i)}, texts(watcher.Receive(1)))
			}
		})
	}
}

func TestAKeptSessionGetsWhatItMissedInOrder(t *testing.T) {
	s := plain(t)
	s.away("ship", "#", 2)
	var want []string
	for i, publisher := 0, s.client(); i < 10; i++ {
		m := event(fmt.Sprint("t/", i%3), byte(1+i%2), fmt.Sprint(i))
		publisher.Publish(m)
		publisher.Publish(event("gone", 0, "QoS 0 is not kept"))
		want = append(want, m.Topic+"="+string(m.Payload))
		publisher.Drain()
	}
	back := s.connect(mqtttest.Kept("ship"))
	assert.True(t, back.Connack.SessionPresent)
	assert.Equal(t, want, texts(append(back.Receive(10), back.Drain()...)))
}

func TestUnacknowledgedEventsAreSentAgainUnderTheirIDs(t *testing.T) {
	s := plain(t)
	first, publisher := s.connect(mqtttest.Kept("ship")), s.client()
	first.Subscribe("a", 2)
	var sent []*packet.Publish
	for i, qos := range []byte{2, 1, 2} {
		publisher.Publish(event("a", qos, fmt.Sprint(i)))
		sent = append(sent, mqtttest.Next[*packet.Publish](first))
		sent[i].Dup = true
	}
	first.Send(&packet.Ack{Kind: packet.PUBREC, ID: sent[0].ID})
	mqtttest.Next[*packet.Ack](first)
	for range 2 { // each takes the session over
		next := s.connect(mqtttest.Kept("ship"))
		assert.Equal(t, packet.SessionTakenOver, first.AwaitEnd())
		assert.Equal(t, &packet.Ack{Kind: packet.PUBREL, ID: sent[0].ID}, mqtttest.Next[*packet.Ack](next))
		assert.Equal(t, sent[1:], []*packet.Publish{mqtttest.Next[*packet.Publish](next), mqtttest.Next[*packet.Publish](next)})
		first = next
	}
}

func TestAbsentSessionsShareOneCopyWithinTheirBound(t *testing.T) {
	t.Parallel()
	const size, fit = 100_000, 20
	s := start(t, mqtt.Config{Limits: mqtt.Limits{QueueBytes: fit*size + size/2}}, nil)
	for i := range 3 {
		s.away(fmt.Sprint(i), "big", 1)
	}
	publisher := s.client()
	for i := range 100 {
		publisher.Publish(event("big", 1, fmt.Sprintf("%-*d", size, i)))
	}
	assert.InEpsilon(t, fit*size, s.waitingBytes(), 0.01)
	assert.EqualValues(t, 3*(100-fit), s.Dropped())
	s.log.Await(t, "client_full")
	assert.Equal(t, fmt.Sprint(100-fit), strings.TrimSpace(string(s.connect(mqtttest.Kept("1")).Receive(1)[0].Payload)))
}

func TestAFloodLosesNothingOnThisHost(t *testing.T) {
	s := plain(t)
	const batches, batch = 200, 500
	subscriber, publisher := s.subscriber("a/+", 0), s.client()
	go func() {
		for i := range batches {
			var packets []packet.Packet
			for j := range batch {
				packets = append(packets, &packet.Publish{Message: event("a/b", 0, fmt.Sprintf("%100d", i*batch+j))})
			}
			if publisher.TrySend(packets...) != nil {
				return // the subscriber will miss the rest
			}
		}
	}()
	for i := range batches * batch {
		if p, err := subscriber.TryNext(); err != nil || string(p.(*packet.Publish).Payload) != fmt.Sprintf("%100d", i) {
			t.Fatalf("event %d is missing: %v", i, err)
		}
	}
}

func TestAHashCoversItsParent(t *testing.T) {
	s := plain(t)
	subscriber := s.subscriber("a/+/#", 0)
	s.client().Publish(retained(event("a/b", 1, "1")))
	assert.Equal(t, []string{"a/b=1"}, texts(subscriber.Receive(1)))
	assert.Equal(t, []string{"a/b=1"}, texts(s.subscriber("a/b/#", 0).Receive(1)))
}

func TestALargeRetainedSetArrivesWhole(t *testing.T) {
	s := plain(t)
	const count = 12_500
	publisher := s.client()
	for i := range count {
		publisher.Publish(retained(event(fmt.Sprint("meter/", i), 0, "1")))
	}
	publisher.Drain()
	subscriber, names := s.subscriber("meter/+", 0), map[string]bool{}
	for _, p := range append(subscriber.Receive(count), subscriber.Drain()...) {
		require.True(t, p.Retained && !names[p.Topic])
		names[p.Topic] = true
	}
}

func TestPropertiesArriveAsTheyWerePublished(t *testing.T) {
	s := plain(t)
	subscriber, publisher := s.subscriber("a", 1), s.client()
	for _, properties := range []*message.Properties{nil, {
		Expiry: new(uint32(60)), UTF8: true, ContentType: "text/plain", ResponseTopic: "r", CorrelationData: []byte{1},
		User: []message.UserProperty{{Name: "b", Value: "1"}, {Name: "a", Value: "2"}, {Name: "b", Value: "3"}},
	}} {
		publisher.Publish(message.Message{Topic: "a", QoS: 1, Payload: []byte("x"), Retained: true, Properties: properties})
		assert.Equal(t, properties, subscriber.Receive(1)[0].Properties)
		if got := s.subscriber("a", 1).Receive(1)[0].Properties; properties == nil {
			assert.Nil(t, got, "a retained message gains no expiry")
		}
	}
}

func TestExpiredMessagesAreNotDelivered(t *testing.T) {
	s := plain(t)
	s.away("ship", "a/+", 1)
	publisher := s.client()
	for _, life := range []uint32{60, 1} { // so that the first has waited a second when the other expires
		m := retained(event(fmt.Sprint("a/", life), 1, "x"))
		m.Properties = &message.Properties{Expiry: &life}
		publisher.Publish(m)
	}
	before := s.waitingBytes()
	testenv.Await(t, "an event to expire", func() bool { return s.waitingBytes() < before })
	for _, w := range []*mqtttest.Wire{s.connect(mqtttest.Kept("ship")), s.subscriber("a/+", 1)} {
		got := append(w.Receive(1), w.Drain()...)
		require.Equal(t, []string{"a/60=x"}, texts(got))
		assert.Less(t, *got[0].Properties.Expiry, uint32(60))
	}
}

func TestAliasesStandForTopicsBothWays(t *testing.T) {
	s := plain(t)
	subscriber := s.connect(packet.Connect{Properties: packet.Properties{TopicAliasMaximum: 1}})
	subscriber.Subscribe("#", 0)
	publisher := s.client()
	publisher.Send(&packet.Publish{Message: event("a", 0, "1"), Alias: 7}, &packet.Publish{Message: event("b", 0, "2")},
		&packet.Publish{Message: event("", 0, "3"), Alias: 7}, &packet.Publish{Message: event("", 0, "4"), Alias: 8})
	got := subscriber.Receive(3)
	assert.Equal(t, []string{"a=1", "b=2", "=3"}, texts(got))
	assert.Equal(t, []uint16{1, 0, 1}, []uint16{got[0].Alias, got[1].Alias, got[2].Alias})
	assert.Equal(t, packet.ProtocolError, publisher.AwaitEnd())
}

func TestAnEventTooLargeForAClientIsLeftOut(t *testing.T) {
	s := plain(t)
	subscriber := s.connect(packet.Connect{Properties: packet.Properties{MaximumPacketSize: 64, ReceiveMaximum: 1}})
	subscriber.Subscribe("a", 1)
	publisher := s.client()
	publisher.Publish(event("a", 1, strings.Repeat("x", 57)))
	publisher.Publish(event("a", 1, strings.Repeat("x", 56)))
	assert.Equal(t, 64, subscriber.Receive(1)[0].Size(packet.V5))
}

func TestASharedSubscriptionSendsEachEventToOneMember(t *testing.T) {
	s := plain(t)
	publisher := s.client()
	publisher.Publish(retained(event("jobs/old", 1, "not for a group")))
	members := []*mqtttest.Wire{s.subscriber("$share/g/jobs/#", 1), s.subscriber("$share/g/jobs/#", 1)}
	other := s.subscriber("$share/h/jobs/#", 1)
	for i := range 10 {
		publisher.Publish(event("jobs/new", 1, fmt.Sprint(i)))
	}
	assert.ElementsMatch(t, texts(other.Receive(10)), texts(append(members[0].Receive(5), members[1].Receive(5)...)))
	for _, bad := range []string{"$share/g", "$share//a", "$share/+/a", "$share/g/", "a/#/b"} {
		assert.Equal(t, packet.TopicFilterInvalid, publisher.Subscribe(bad, 0), bad)
	}
}
