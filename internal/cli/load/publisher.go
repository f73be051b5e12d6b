package load

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	brokerTimeout = 10 * time.Second
	// inFlight bounds the events that the broker has not taken yet.
	inFlight = 512
)

var defaultPorts = map[string]string{
	"mqtt": "1883", "tcp": "1883", "mqtts": "8883", "ssl": "8883", "tls": "8883", "ws": "80", "wss": "443",
}

// Broker says where to publish.
type Broker struct {
	// URL is such as mqtt://host:1883 or mqtts://host, or a bare host:port.
	URL                string
	Username, Password string
	TLS                *tls.Config
}

// Options shape a run. It ends with its source, its context or the first bound reached.
type Options struct {
	Count    uint64
	Duration time.Duration
	// Stamp starts each payload with what [ParseStamp] reads.
	Stamp  bool
	QoS    byte
	Retain bool
}

// Summary is what a run sent.
type Summary struct {
	Events  uint64  `json:"events"`
	Seconds float64 `json:"seconds"`
	// MaxLagMS is the furthest that the run fell behind its schedule.
	MaxLagMS float64        `json:"max_lag_ms"`
	Topics   []TopicSummary `json:"topics"`
}

// TopicSummary counts one topic's events and their payload.
type TopicSummary struct {
	Name   string `json:"name"`
	Events uint64 `json:"events"`
	Bytes  uint64 `json:"bytes"`
}

// Publisher is one connection to a broker. It does not reconnect, so that a summary never hides a hole.
type Publisher struct {
	client mqtt.Client
	// alive ends, with the cause, when the connection does.
	alive context.Context
}

// Dial connects to a broker.
func Dial(ctx context.Context, broker Broker) (*Publisher, error) {
	if !strings.Contains(broker.URL, "://") {
		broker.URL = "mqtt://" + broker.URL
	}
	address, err := url.Parse(broker.URL)
	if err != nil || address.Hostname() == "" || defaultPorts[address.Scheme] == "" {
		// The URL may hold a password, so it is not repeated.
		return nil, errors.New("the broker's URL must look like mqtt://host:1883, or start with mqtts://, ws:// or wss://")
	}
	address.Host = net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), defaultPorts[address.Scheme]))
	alive, end := context.WithCancelCause(context.Background())
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker(address.String()).
		SetClientID("publisher" + rand.Text()[:14]).SetProtocolVersion(4).
		SetUsername(broker.Username).SetPassword(broker.Password).SetTLSConfig(broker.TLS).
		SetAutoReconnect(false).SetConnectTimeout(brokerTimeout).SetWriteTimeout(brokerTimeout).
		SetConnectionLostHandler(func(_ mqtt.Client, err error) { end(fmt.Errorf("lost the broker: %w", err)) }))
	token := client.Connect()
	select {
	case <-token.Done():
		err = token.Error()
	case <-ctx.Done():
		client.Disconnect(0)
		err = ctx.Err()
	}
	if err != nil {
		return nil, fmt.Errorf("connecting to the broker at %s: %w", address.Host, err)
	}
	return &Publisher{client, alive}, nil
}

// Close disconnects.
func (p *Publisher) Close() { p.client.Disconnect(1000) }

// Run publishes events at their times, and at once when it is behind. The end
// of ctx is no error. On return the broker has been handed all that is counted.
func (p *Publisher) Run(ctx context.Context, source Source, options Options) (Summary, error) {
	var (
		summary Summary
		topics  = map[string]TopicSummary{}
		pending []mqtt.Token
		err     error
		start   = time.Now()
	)
	for event := range source {
		if options.Duration > 0 && event.At >= options.Duration {
			p.sleep(ctx, start.Add(options.Duration))
			break
		}
		if len(pending) == inFlight {
			err, pending = p.await(pending[0]), pending[1:]
		}
		if err != nil || !p.sleep(ctx, start.Add(event.At)) {
			break
		}
		now, topic := time.Now(), topics[event.Topic]
		if options.Duration > 0 && now.Sub(start) > options.Duration+time.Second {
			break // a rate that the broker cannot take must not stretch the run
		}
		payload := event.payload(options.Stamp, topic.Events, now)
		pending = append(pending, p.client.Publish(event.Topic, options.QoS, options.Retain, payload))
		topics[event.Topic] = TopicSummary{event.Topic, topic.Events + 1, topic.Bytes + uint64(len(payload))}
		summary.MaxLagMS = max(summary.MaxLagMS, float64((now.Sub(start)-event.At).Microseconds())/1000)
		if summary.Events++; summary.Events == options.Count {
			break
		}
	}
	for i := 0; i < len(pending) && err == nil; i++ {
		err = p.await(pending[i])
	}
	summary.Seconds = time.Since(start).Round(time.Millisecond).Seconds()
	summary.Topics = slices.AppendSeq([]TopicSummary{}, maps.Values(topics))
	slices.SortFunc(summary.Topics, func(a, b TopicSummary) int { return strings.Compare(a.Name, b.Name) })
	return summary, cmp.Or(context.Cause(p.alive), err)
}

func (e Event) payload(stamp bool, sequence uint64, now time.Time) []byte {
	payload := make([]byte, 0, e.Size)
	if stamp {
		payload = appendStamp(payload, sequence, now)
	}
	for payload = append(payload, e.Payload...); len(payload) < e.Size; {
		payload = append(payload, '.')
	}
	return payload
}

// sleep reports whether the run is to go on.
func (p *Publisher) sleep(ctx context.Context, until time.Time) bool {
	if wait := time.Until(until); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		case <-p.alive.Done():
		}
	}
	return ctx.Err() == nil && p.alive.Err() == nil
}

func (p *Publisher) await(token mqtt.Token) error {
	if !token.WaitTimeout(brokerTimeout) {
		return fmt.Errorf("the broker took no event for %v", brokerTimeout)
	}
	if err := token.Error(); err != nil {
		return fmt.Errorf("publishing: %w", err)
	}
	return nil
}
