// Package upstream is the gateway's side of an MQTT 3.1.1 broker.
//
// It holds two connections. Publishes go out through paho's client. Events come
// in on the other, which uses paho's handshake and codec directly, because
// telling a copy from a new event needs each SUBACK's place among the events,
// and the client hides it. Two also keep back-pressure on events from delaying
// publishes, and a publish that the broker punishes from cutting off events.
package upstream

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/message"
)

// Reasons for which a publish or a subscription is turned down.
var (
	ErrOffline = errors.New("the broker is not connected")
	ErrBusy    = errors.New("too many publishes are waiting for the broker")
	ErrRefused = errors.New("the broker refused the subscription")
)

const (
	defaultTimeout = 10 * time.Second
	firstBackoff   = 50 * time.Millisecond
	longestBackoff = 2 * time.Second
	// maxLevels is Mosquitto's bound on a topic's depth. It enforces it by hanging up.
	maxLevels = 200
)

// Config says how to reach a broker and where its events go.
type Config struct {
	// URL is host:port, or has the scheme mqtt, tcp, mqtts, ssl, tls, ws, wss or unix.
	URL                string
	Username, Password string
	TLS                *tls.Config
	// Dial, if set, takes the place of URL and TLS.
	Dial func() (net.Conn, error)
	// ClientID, if set, has the broker keep QoS 1 and 2 events while the
	// connection is down. The other connections add "-pub" and "-probe" to it.
	ClientID string
	// Timeout is the silence after which the broker counts as gone; 10 s if zero.
	Timeout time.Duration
	Logger  *slog.Logger
	// Events gets each event once, however many filters match it. The slice is
	// reused, but what it points to is not. Events and the callbacks of Subscribe
	// run on one goroutine, in the broker's order, and hold the broker back while they run.
	Events func([]Event)
}

// Event is a message to or from the broker. In Config.Events, Retained is set only
// after the broker lost the session, on the retained messages, which may have changed meanwhile.
type Event = message.Message

// Broker is a broker as the gateway sees it. No method but Run blocks or runs a callback.
type Broker struct {
	feed      *feed
	publisher *publisher
}

// New checks the configuration. Nothing is dialled before Run.
func New(config Config) (*Broker, error) {
	if config.Timeout <= 0 {
		config.Timeout = defaultTimeout
	}
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	if config.Events == nil {
		config.Events = func([]Event) {}
	}
	e := &endpoint{Config: config, keepSession: config.ClientID != ""}
	if !e.keepSession {
		e.ClientID = "priodex" + rand.Text()[:10] // with a suffix, the 23 bytes that every broker takes
	}
	if err := e.parseURL(); err != nil {
		return nil, err
	}
	return &Broker{feed: newFeed(e), publisher: newPublisher(e)}, nil
}

// Run keeps the broker connected until ctx ends, and then gives accepted
// publishes a second to complete. No callback runs after it returns.
func (b *Broker) Run(ctx context.Context) {
	var both sync.WaitGroup
	both.Go(func() { b.feed.run(ctx) })
	both.Go(func() { b.publisher.run(ctx) })
	both.Wait()
}

// Connected reports whether events can flow both ways.
func (b *Broker) Connected() bool { return b.feed.online.Load() && b.publisher.isOnline() }

// persist runs session again and again until ctx ends. A session calls up once it
// has connected, and returns why it ended. Only changes are logged.
func (e *endpoint) persist(ctx context.Context, purpose string, session func(up func()) error) {
	log := e.Logger.With("broker", e.name(), "for", purpose)
	backoff, lastProblem := firstBackoff, ""
	for {
		var since time.Time
		err := session(func() {
			level := slog.LevelDebug
			if lastProblem != "" {
				level = slog.LevelInfo
			}
			log.Log(ctx, level, "connected to the broker")
			since, lastProblem = time.Now(), ""
		})
		if ctx.Err() != nil {
			return
		}
		if problem := cause(err); problem != lastProblem {
			log.Warn("no connection to the broker; trying again", "error", err)
			lastProblem = problem
		}
		if !since.IsZero() && time.Since(since) > backoff {
			backoff = firstBackoff
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(backoff/2 + mathrand.N(backoff/2)):
		}
		backoff = min(2*backoff, longestBackoff)
	}
}

// cause leaves out of an error the port numbers, which differ at each attempt.
func cause(err error) string {
	text := err.Error()
	return text[strings.LastIndex(text, ":")+1:]
}

func checkDepth(name string) error {
	if strings.Count(name, "/") >= maxLevels {
		return fmt.Errorf("a topic has at most %d levels", maxLevels)
	}
	return nil
}

// signal wakes the reader of a channel of capacity one.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
