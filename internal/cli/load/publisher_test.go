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
	_, p := connected(t)
	payloads := make(chan []byte, count)
	require.True(t, p.client.Subscribe("a", 0, func(_ mqtt.Client, m mqtt.Message) { payloads <- m.Payload() }).WaitTimeout(testenv.Patience))
	summary, err := p.Run(t.Context(), busy, Options{Count: count, Stamp: true})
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
	for url, want := range map[string]string{"mqtt://me:hunter2@": "connecting to the broker", "http://me:hunter2@": "must look like"} {
		_, err := Dial(t.Context(), Broker{URL: url + b.Addr().String()})
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
