package load

import (
	"context"
	"log/slog"
	"testing"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/plan"
)

var busy = Fixed([]plan.Topic{{Name: "a", Rate: 10000, Size: 40}}, 1)

func connected(t *testing.T) (*broker.Broker, *Publisher) {
	b, err := broker.Start(broker.Config{Address: "127.0.0.1:0", Users: map[string]string{"me": "secret"}, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { b.Close() })
	p, err := Dial(t.Context(), Broker{URL: b.Addr().String(), Username: "me", Password: "secret"})
	require.NoError(t, err)
	t.Cleanup(p.Close)
	return b, p
}

func TestEverythingCountedReachesTheBroker(t *testing.T) {
	const count = 2 * inFlight
	address := mqtttest.Mosquitto(t, "max_queued_messages 0").Address
	p, err := Dial(t.Context(), Broker{URL: address})
	require.NoError(t, err)
	defer p.Close()
	payloads, peer := make(chan []byte, count), mqtttest.Connect(t, address)
	peer.Wait(peer.Subscribe("a", 0, func(_ mqtt.Client, m mqtt.Message) { payloads <- m.Payload() }))
	summary, err := p.Run(t.Context(), busy, Options{Count: count, Stamp: true, QoS: 2})
	require.NoError(t, err)
	assert.Equal(t, []TopicSummary{{"a", count, 40 * count}}, summary.Topics)
	assert.GreaterOrEqual(t, summary.Seconds, 0.1)
	testenv.Await(t, "the events", func() bool { return len(payloads) == count })
	for want := range uint64(count) {
		sequence, _, _ := ParseStamp(<-payloads)
		require.Equal(t, want, sequence)
	}
}

func TestARunEndsWithItsDurationItsContextOrItsBroker(t *testing.T) {
	b, p := connected(t)
	summary, err := p.Run(t.Context(), busy, Options{Duration: 10 * time.Millisecond})
	require.NoError(t, err)
	assert.Equal(t, uint64(100), summary.Events)

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err = p.Run(ctx, busy, Options{})
	require.NoError(t, err)

	b.Close()
	_, err = p.Run(t.Context(), Fixed([]plan.Topic{{Name: "rare", Rate: 1e-6}}, 1), Options{})
	assert.ErrorContains(t, err, "lost the broker")
}

func TestDialErrorsKeepThePassword(t *testing.T) {
	b, _ := connected(t)
	for url, want := range map[string]string{"mqtt://me:hunter2@": "connecting to the broker", "http://me:hunter2@": "use mqtt, mqtts"} {
		_, err := Dial(t.Context(), Broker{URL: url + b.Addr().String()})
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestWhatTheBrokerRefusesEndsTheRunWithTheReason(t *testing.T) {
	address := mqtttest.Mosquitto(t, "max_qos 1", "retain_available false", "acl_file "+mqtttest.WriteFile(t, "acl", "topic read a\n")).Address
	for want, options := range map[string]Options{"no QoS above 1": {QoS: 2}, "no retained": {Retain: true}, "not authorized": {QoS: 1}} {
		p, err := Dial(t.Context(), Broker{URL: address})
		require.NoError(t, err)
		options.Count = 3
		_, err = p.Run(t.Context(), busy, options)
		assert.ErrorContains(t, err, want)
		p.Close()
	}
}
