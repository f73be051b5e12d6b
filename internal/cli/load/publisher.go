package load

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/base/message"
)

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

// Run publishes events at their times, and at once when it is behind. The end
// of ctx is no error. On return the broker has been handed all that is counted.
func (p *Publisher) Run(ctx context.Context, source Source, options Options) (Summary, error) {
	var (
		summary Summary
		topics  = map[string]TopicSummary{}
		err     error
		start   = time.Now()
	)
	for event := range source {
		if options.Duration > 0 && event.At >= options.Duration {
			p.sleep(ctx, start.Add(options.Duration))
			break
		}
		if !p.sleep(ctx, start.Add(event.At)) {
			break
		}
		now, topic := time.Now(), topics[event.Topic]
		if options.Duration > 0 && now.Sub(start) > options.Duration+time.Second {
			break // a rate that the broker cannot take must not stretch the run
		}
		payload := event.payload(options.Stamp, topic.Events, now)
		if err = p.send(message.Message{Topic: event.Topic, Payload: payload, QoS: options.QoS, Retained: options.Retain}); err != nil {
			break
		}
		topics[event.Topic] = TopicSummary{event.Topic, topic.Events + 1, topic.Bytes + uint64(len(payload))}
		summary.MaxLagMS = max(summary.MaxLagMS, float64((now.Sub(start)-event.At).Microseconds())/1000)
		if summary.Events++; summary.Events == options.Count {
			break
		}
	}
	if err == nil {
		err = p.flush()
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
