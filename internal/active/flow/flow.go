// Package flow is one MQTT-SN connection of a subscriber, with its active checks.
package flow

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/active/recovery"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// A radio loses packets often, so a request is repeated sooner and more often than is usual.
const (
	retryInterval = 250 * time.Millisecond
	retries       = 7
)

// Config describes a flow. The callbacks are called from one goroutine.
type Config struct {
	// Conn is the flow's socket, which outlives it.
	Conn              net.PacketConn
	Gateway, ClientID string
	// Checks, which must be valid, turns active checks on.
	Checks  *recovery.Settings
	OnEvent func(Event)
	// OnGap reports events that will never come, with a count of 0 when it is unknown.
	OnGap func(count uint64, reason string)
	// OnLost reports the end of a session, before the flow connects again.
	OnLost func()
	Logger *slog.Logger
}

// Event is the first arrival of an event.
type Event struct {
	Topic               string
	Payload             []byte
	Retained, Recovered bool
	Received            time.Time
	// Age is how long the gateway had held a recovered event.
	Age time.Duration
	// Number orders the events of one Session. It is 0 when unknown, and only
	// Presumed from the message id until the gateway has answered a check.
	Session, Number uint64
	Presumed        bool
}

// Stats describes a flow.
type Stats struct {
	recovery.Counts
	// Numbered says that the gateway answers checks, so that Counts can be trusted.
	Numbered bool
	Interval time.Duration
	// Overflowed counts the events dropped because OnEvent fell behind.
	Overflowed uint64
}

// Plus adds up the counts of two flows, and keeps the shorter interval.
func (s Stats) Plus(other Stats) Stats {
	s.Lost += other.Lost
	s.Recovered += other.Recovered
	s.Superseded += other.Superseded
	s.Gone += other.Gone
	s.Duplicates += other.Duplicates
	s.Checks += other.Checks
	s.Unanswered += other.Unanswered
	s.Refused += other.Refused
	s.Overflowed += other.Overflowed
	if s.Interval == 0 || other.Interval > 0 && other.Interval < s.Interval {
		s.Interval = other.Interval
	}
	return s
}

// Flow is a connection that comes back by itself after an outage or a restart of the gateway.
type Flow struct {
	config  Config
	session *snclient.Client
	// moved wakes the checker, as the next check may be due at another time.
	moved   chan struct{}
	stop    context.CancelFunc
	checker sync.WaitGroup
	// lost and sessionID belong to the goroutine of the callbacks.
	lost      bool
	sessionID uint64

	mu       sync.Mutex
	receiver *recovery.Receiver // nil on a passive flow
	latest   []string
}

// Dial connects to the gateway.
func Dial(ctx context.Context, config Config) (*Flow, error) {
	f := &Flow{config: config, moved: make(chan struct{}, 1), stop: func() {}, sessionID: rand.Uint64()}
	if config.Checks != nil {
		f.receiver = recovery.NewReceiver(*config.Checks, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	}
	var err error
	f.session, err = snclient.Dial(ctx, snclient.Config{
		Gateway: config.Gateway, ClientID: config.ClientID, Conn: config.Conn, Reconnect: true,
		RetryInterval: retryInterval, Retries: retries, OnMessage: f.onMessage, OnState: f.onState, Logger: config.Logger,
	})
	if err != nil {
		return nil, fmt.Errorf("gateway %s: %w", config.Gateway, err)
	}
	if f.receiver != nil {
		if err := f.startChecks(ctx); err != nil {
			f.Close()
			return nil, fmt.Errorf("gateway %s: %w", config.Gateway, err)
		}
	}
	return f, nil
}

// Subscribe adds a topic filter, or changes its quality of service.
func (f *Flow) Subscribe(ctx context.Context, filter string, qos int) error {
	_, err := f.session.Subscribe(ctx, filter, qos)
	return err
}

// Unsubscribe removes a topic filter. Events that are on their way still arrive.
func (f *Flow) Unsubscribe(ctx context.Context, filter string) error {
	return f.session.Unsubscribe(ctx, filter)
}

// SetLatest names the filters for which the gateway need resend only the newest
// event. Those that do not fit in a check get all their events.
func (f *Flow) SetLatest(filters []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latest = nil
	room := check.MaxFilterBytes
	for _, filter := range filters {
		if size := len(filter) + 2; size <= room {
			f.latest, room = append(f.latest, filter), room-size
		}
	}
}

// Stats returns the totals so far.
func (f *Flow) Stats() Stats {
	stats := Stats{Overflowed: f.session.Stats().Dropped}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.receiver != nil {
		stats.Counts, stats.Numbered, stats.Interval = f.receiver.Counts(), f.receiver.Epoch() != 0, f.receiver.Interval()
	}
	return stats
}

// Close disconnects, and leaves the socket open.
func (f *Flow) Close() {
	f.stop()
	f.checker.Wait()
	_ = f.session.Close() // a gateway that does not hear of it expires the session
}

func (f *Flow) onMessage(message snclient.Message) {
	if message.Topic == check.Topic {
		f.onCheckMessage(message)
		return
	}
	event := Event{Topic: message.Topic, Payload: message.Payload, Retained: message.Retain,
		Received: message.Received, Session: f.sessionID}
	fresh := true
	if message.QoS == 0 {
		f.update(func(r *recovery.Receiver) {
			event.Number, fresh = r.Event(message.Received, message.ID)
			if r.Epoch() == 0 {
				event.Number, event.Presumed = uint64(message.ID), true
			}
		})
	}
	if fresh {
		f.config.OnEvent(event)
	}
}

func (f *Flow) onState(state snclient.State, cause error) {
	switch {
	case state == snclient.Lost && !f.lost:
		f.lost, f.sessionID = true, rand.Uint64()
		f.config.OnLost()
		f.config.Logger.Warn("lost the gateway; reconnecting", "gateway", f.config.Gateway, "cause", cause)
		f.update(func(r *recovery.Receiver) { r.Stop() })
	case state == snclient.Active && f.lost:
		f.lost = false
		f.config.Logger.Info("subscribed again", "gateway", f.config.Gateway)
		f.update(func(r *recovery.Receiver) { r.Start(time.Now()) })
		f.config.OnGap(0, "the session with the gateway was lost")
	}
}
