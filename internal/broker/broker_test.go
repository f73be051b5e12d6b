package broker

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func retained(name, payload string) message.Message {
	return message.Message{Topic: name, Payload: []byte(payload), QoS: 1, Retained: true}
}

func TestABrokerByItselfAsksOnlyTheNetworkForAUser(t *testing.T) {
	config := Config{Address: "127.0.0.1:0", Users: map[string]string{"me": "secret"}, Logger: slog.New(slog.DiscardHandler)}
	b, err := Start(config)
	require.NoError(t, err)
	defer b.Close()
	assert.Equal(t, packet.NotAuthorized, mqtttest.DialWire(t, b.Addr().String(), packet.Connect{}).Connack.Reason)
	mqtttest.DialWire(t, b.Addr().String(), packet.Connect{Username: "me", Password: []byte("secret")}).Publish(retained("a", "1"))
	pipe, err := b.Dial()
	require.NoError(t, err)
	w := mqtttest.OpenWire(t, pipe, packet.Connect{})
	w.Subscribe("a", 0)
	assert.Equal(t, []string{"a=1"}, mqtttest.Texts(w.Receive(1)))
}

func TestRetainedMessagesAreBounded(t *testing.T) {
	var r retainedMessages
	assert.False(t, r.set(&message.Message{Topic: "huge", Payload: make([]byte, maxRetainedBytes)}, 0))
	brief := retained("brief", "1")
	brief.Properties = &message.Properties{Expiry: new(uint32(60))}
	require.True(t, r.set(&brief, 0))
	for i := range maxRetained - 1 {
		require.True(t, r.set(new(retained(fmt.Sprint(i), "1")), 0))
	}
	assert.False(t, r.set(new(retained("one more", "1")), 0))
	assert.True(t, r.set(new(retained("7", "2")), 0), "a topic's message can still be replaced")
	assert.True(t, r.set(new(retained("one more", "1")), time.Minute), "an expired one makes room")
}

func TestARetainedMessageThatChangesOnItsWayIsFollowedByTheNewOne(t *testing.T) {
	h := hub.New(route.Limits{}, nil)
	b := NewEmbedded(h, nil)
	publish := func(payload string) { h.Do(func() { assert.NoError(t, b.Publish(retained("a/b", payload), nil)) }) }
	publish("old")
	var got []string
	h.Do(func() {
		b.Subscribe("a/b/#", 1, func(granted byte, err error) { got = append(got, fmt.Sprint(granted, err)) }, func(m message.Message) {
			if got = append(got, string(m.Payload)); len(got) == 2 {
				publish("new")
			}
		})
	})
	b.Wait()
	assert.Equal(t, "1 <nil>, old, new", strings.Join(got, ", "))
}

func TestTopicsThatNobodyWantsTakeNoRoom(t *testing.T) {
	h := hub.New(route.Limits{Topics: 10}, nil)
	b := NewEmbedded(h, nil)
	h.Do(func() {
		for i := range 100 {
			assert.NoError(t, b.Publish(message.Message{Topic: fmt.Sprint(i)}, nil))
		}
		var refusal *packet.Error
		require.ErrorAs(t, b.Publish(message.Message{Topic: "$SYS/x"}, nil), &refusal)
		assert.Equal(t, packet.NotAuthorized, refusal.Reason)
	})
}
