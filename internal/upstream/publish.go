package upstream

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"github.com/priodex/priodex/internal/base/topic"
)

const (
	maxQueued      = 1 << 14
	maxQueuedBytes = 16 << 20
	maxInFlight    = 512
	// maxInFlightQoS2 stays under Mosquitto's default of 20, beyond which it
	// acknowledges an MQTT 3.1.1 client's QoS 2 publishes and discards them.
	maxInFlightQoS2 = 16
	flushTime       = time.Second
)

type publication struct {
	Event
	done  func(error)
	token mqtt.Token
}

// publisher sends events to the broker, in order.
type publisher struct {
	*endpoint
	queue chan publication

	mu           sync.Mutex
	online       bool
	count, bytes int // accepted and not yet completed
}

func newPublisher(e *endpoint) *publisher {
	return &publisher{endpoint: e, queue: make(chan publication, maxQueued)}
}

// Publish queues an event and keeps its payload. Unless it returns an error, it
// calls done (if not nil) once, in the order of the calls: with nil when the broker
// has acknowledged the event, or for QoS 0 when it is on its way, and otherwise
// with an error, after which the broker may or may not have it.
func (b *Broker) Publish(e Event, done func(error)) error {
	if err := errors.Join(topic.CheckName(e.Topic), checkDepth(e.Topic)); err != nil {
		return err
	}
	if e.QoS > 2 {
		return fmt.Errorf("there is no QoS %d", e.QoS)
	}
	p := b.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !p.online:
		return ErrOffline
	case p.count == maxQueued || p.bytes+sizeOf(e) > maxQueuedBytes:
		return ErrBusy
	}
	p.count, p.bytes = p.count+1, p.bytes+sizeOf(e)
	p.queue <- publication{Event: e, done: done}
	return nil
}

func sizeOf(e Event) int { return len(e.Topic) + len(e.Payload) }

func (p *publisher) complete(item publication, err error) {
	p.mu.Lock()
	p.count, p.bytes = p.count-1, p.bytes-sizeOf(item.Event)
	p.mu.Unlock()
	if item.done != nil {
		item.done(err)
	}
}

func (p *publisher) isOnline() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.online
}

func (p *publisher) setOnline(online bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.online = online
}

func (p *publisher) run(ctx context.Context) {
	p.persist(ctx, "publishes", func(up func()) error { return p.session(ctx, up) })
}

func (p *publisher) session(ctx context.Context, up func()) error {
	conn, err := p.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	alive, lose := context.WithCancelCause(context.Background())
	defer lose(nil)
	context.AfterFunc(alive, func() { conn.Close() }) // frees paho from a blocked write

	client := mqtt.NewClient(p.options(conn, lose))
	stop := context.AfterFunc(ctx, func() { lose(ctx.Err()) })
	connected := client.Connect()
	connected.Wait()
	if err := connected.Error(); err != nil {
		stop()
		return err
	}
	defer client.Disconnect(uint(flushTime.Milliseconds() / 4))
	if !stop() {
		return ctx.Err()
	}
	defer context.AfterFunc(ctx, func() { time.AfterFunc(flushTime, func() { lose(ctx.Err()) }) })()
	up()
	p.setOnline(true)
	p.pump(ctx, alive, client, lose)
	return context.Cause(alive)
}

func (p *publisher) options(conn net.Conn, lose func(error)) *mqtt.ClientOptions {
	// Paho counts a keep-alive in whole seconds, and checks it every half of one.
	options := mqtt.NewClientOptions().AddBroker("mqtt://dialled").SetProtocolVersion(4).SetAutoReconnect(false).
		SetClientID(p.ClientID + "-pub").SetUsername(p.Username).SetPassword(p.Password).
		SetConnectTimeout(p.Timeout).SetPingTimeout(p.Timeout).SetKeepAlive(min(max(p.Timeout, 6*time.Second), keepAlive)).
		SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return readerOfLoss{conn, lose}, nil }).
		SetConnectionLostHandler(func(_ mqtt.Client, err error) { lose(err) })
	options.Logger = slog.New(slog.DiscardHandler)
	return options
}

// readerOfLoss reports every failed read. Paho ignores those of a connection
// that was closed on our side, as one is after a failed write.
type readerOfLoss struct {
	net.Conn
	lose func(error)
}

func (r readerOfLoss) Read(p []byte) (int, error) {
	n, err := r.Conn.Read(p)
	if err != nil {
		r.lose(fmt.Errorf("the connection ended: %w", err))
	}
	return n, err
}

// pump hands publications to paho until the connection is lost, or until ctx has
// ended and the queue is empty. It completes every one that was accepted.
func (p *publisher) pump(ctx, alive context.Context, client mqtt.Client, lose func(error)) {
	inFlight, qos2Slots := make(chan publication, maxInFlight), make(chan struct{}, maxInFlightQoS2)
	var confirming sync.WaitGroup
	confirming.Go(func() {
		patience := time.NewTimer(p.Timeout)
		defer patience.Stop()
		for item := range inFlight {
			p.complete(item, p.await(alive, item.token, patience, lose))
			if item.QoS == 2 {
				<-qos2Slots
			}
		}
	})
	send := func(item publication) {
		if item.QoS == 2 {
			qos2Slots <- struct{}{}
		}
		if alive.Err() == nil {
			item.token = client.Publish(item.Topic, item.QoS, item.Retained, item.Payload)
		}
		inFlight <- item
	}
	for ctx.Err() == nil && alive.Err() == nil {
		select {
		case item := <-p.queue:
			send(item)
		case <-ctx.Done():
		case <-alive.Done():
		}
	}
	p.setOnline(false)
	for len(p.queue) > 0 {
		send(<-p.queue)
	}
	close(inFlight)
	confirming.Wait()
}

func (p *publisher) await(alive context.Context, token mqtt.Token, patience *time.Timer, lose func(error)) error {
	if token == nil {
		return ErrOffline
	}
	patience.Reset(p.Timeout)
	select {
	case <-token.Done():
	case <-alive.Done():
	case <-patience.C:
		lose(fmt.Errorf("a publish went unanswered for %v", p.Timeout))
	}
	select {
	case <-token.Done():
		if token.Error() == nil {
			return nil
		}
	default:
	}
	return ErrOffline
}
