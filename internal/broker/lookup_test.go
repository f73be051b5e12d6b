package broker

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestChangingFiltersLosesNoEvent(t *testing.T) {
	b, _ := start(t, Config{})
	// A lookup visits a/b first and # last. This crowd keeps it long between the two.
	for i := range 3000 {
		b.server.Topics.Subscribe(fmt.Sprint("away", i), packets.Subscription{Filter: "+/b"})
	}
	subscriber, publisher := mqtttest.Connect(t, b.Addr().String()), mqtttest.Connect(t, b.Addr().String())
	var inbox mqtttest.Inbox
	subscriber.AddRoute("a/+", func(_ paho.Client, m paho.Message) { inbox.Add(m.Topic(), m.Payload()) })
	held, next := "#", "a/b"
	subscriber.Wait(subscriber.Subscribe(held, 0, nil))

	var want []string
	var published atomic.Bool
	go func() {
		defer published.Store(true)
		for i := range 40 {
			want = append(want, fmt.Sprint("a/b=", i))
			publisher.Publish("a/b", 0, false, fmt.Sprint(i))
		}
		assert.True(t, publisher.Publish("$nobody", 1, false, "").WaitTimeout(testenv.Patience))
	}()
	for ; !published.Load(); held, next = next, held {
		subscriber.Wait(subscriber.Subscribe(next, 0, nil))
		subscriber.Wait(subscriber.Unsubscribe(held))
	}
	publisher.Send("a/b", 1, false, "end")
	assert.Equal(t, want, inbox.Until(t, "a/b=end"))
}

func TestSharedSubscribersSplitTheEventsAmongThemselves(t *testing.T) {
	b, _ := start(t, Config{})
	var inbox mqtttest.Inbox
	for range 2 {
		member := mqtttest.Connect(t, b.Addr().String())
		member.Wait(member.Subscribe("$share/crew/#", 1, func(_ paho.Client, m paho.Message) { inbox.Add(m.Topic(), m.Payload()) }))
	}
	publisher := mqtttest.Connect(t, b.Addr().String())
	var want []string
	for i := range 20 {
		if i == 10 { // from here on lookups are repeated
			publisher.Wait(publisher.Unsubscribe("other"))
		}
		publisher.Send("a", 1, false, fmt.Sprint(i))
		want = append(want, fmt.Sprint("a=", i))
		inbox.Expect(t, want...)
	}
}

func TestMarkerLapses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newSteadyLookup(mqtt.NewTopicsIndex())
		l.OnUnsubscribe(nil, packets.Packet{})
		l.OnSysInfoTick(nil)
		assert.Contains(t, l.topics.Subscribers("$SYS/a").Shared, l.marker)
		time.Sleep(markerLifetime + time.Second)
		l.OnSysInfoTick(nil)
		assert.Empty(t, l.topics.Subscribers("a").Shared)
	})
}
