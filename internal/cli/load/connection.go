package load

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/writebehind"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
)

const (
	brokerTimeout = dial.DefaultTimeout
	// inFlight bounds the events that the broker has not acknowledged yet. Under
	// MQTT 3.1.1, Mosquitto acknowledges and discards QoS 2 events beyond 20.
	inFlight, inFlightQoS2 = 512, 16
	keepAliveSeconds       = 30
)

// Broker says where to publish.
type Broker = dial.Config

// Publisher is one connection to a broker. It does not reconnect, so that a summary never hides a hole.
type Publisher struct {
	conn *dial.Conn
	// alive ends, with the cause, when the connection does.
	alive   context.Context
	workers sync.WaitGroup

	// acks has a token for each event that the broker has acknowledged.
	acks    chan struct{}
	unacked int
	lastID  uint16
	out     []byte
	// pings holds, for each PINGREQ that is under way, what its answer closes.
	pings   chan chan struct{}
	pinging sync.Mutex
}

// Dial connects to a broker.
func Dial(ctx context.Context, broker Broker) (*Publisher, error) {
	dialer, err := dial.New(broker)
	if err != nil {
		return nil, err
	}
	conn, err := dialer.Connect(ctx, packet.Connect{ClientID: "publisher" + rand.Text()[:14], CleanStart: true, KeepAlive: keepAliveSeconds})
	if err != nil {
		return nil, fmt.Errorf("connecting to the broker at %s: %w", dialer, err)
	}
	conn.Conn = writebehind.Wrap(conn.Conn, brokerTimeout)
	alive, end := context.WithCancelCause(context.Background())
	p := &Publisher{conn: conn, alive: alive, acks: make(chan struct{}, inFlight), pings: make(chan chan struct{}, 2)}
	p.workers.Go(func() { end(p.read()) })
	p.workers.Go(func() {
		for p.sleep(alive, time.Now().Add(max(conn.KeepAlive/2, time.Second))) {
			if err := p.ping(); err != nil {
				end(err)
			}
		}
	})
	return p, nil
}

// Close disconnects.
func (p *Publisher) Close() {
	p.conn.Disconnect()
	p.workers.Wait()
}

func (p *Publisher) read() error {
	for {
		received, err := packet.Read(p.conn.Reader, p.conn.Version, dial.ReadBuffer)
		if err != nil {
			return fmt.Errorf("lost the broker: %w", err)
		}
		switch answer := received.(type) {
		case *packet.Disconnect:
			return fmt.Errorf("lost the broker: %v%s", answer.Reason, dial.Quote(answer.Properties.ReasonString))
		case *packet.Pingresp:
			if len(p.pings) > 0 {
				close(<-p.pings)
			}
		case *packet.Ack:
			switch {
			case answer.Reason.Failed():
				return fmt.Errorf("the broker refused an event: %v%s", answer.Reason, dial.Quote(answer.Text))
			case answer.Kind == packet.PUBREC:
				_ = p.conn.Send(&packet.Ack{Kind: packet.PUBREL, ID: answer.ID}) // the next read fails too
			case len(p.acks) < cap(p.acks):
				p.acks <- struct{}{}
			}
		}
	}
}

// send waits until the broker has room for an event, and writes it.
func (p *Publisher) send(m message.Message) error {
	limits := &p.conn.Limits
	switch err := limits.CheckPublish(m, p.conn.Version); {
	case err != nil:
		return fmt.Errorf("topic %.80q: %w", m.Topic, err)
	case m.QoS > limits.QoS():
		return fmt.Errorf("the broker takes no QoS above %d", limits.QoS())
	case m.Retained && limits.NoRetain:
		return errors.New("the broker takes no retained messages")
	}
	event := packet.Publish{Message: m}
	if m.QoS > 0 {
		window := inFlight
		if m.QoS == 2 && p.conn.Version < packet.V5 {
			window = inFlightQoS2
		}
		if err := p.awaitAcks(dial.Tighter(window, limits.InFlight) - 1); err != nil {
			return err
		}
		p.lastID, p.unacked = max(p.lastID+1, 1), p.unacked+1
		event.ID = p.lastID
	}
	p.out = event.Append(p.out[:0], p.conn.Version)
	if _, err := p.conn.Write(p.out); err != nil {
		return fmt.Errorf("lost the broker: %w", err)
	}
	return nil
}

// flush waits until the broker has taken every event.
func (p *Publisher) flush() error {
	if err := p.awaitAcks(0); err != nil {
		return err
	}
	return p.ping()
}

func (p *Publisher) awaitAcks(left int) error {
	for ; p.unacked > left; p.unacked-- {
		if err := p.await(p.acks); err != nil {
			return err
		}
	}
	return nil
}

func (p *Publisher) ping() error {
	p.pinging.Lock()
	defer p.pinging.Unlock()
	answered := make(chan struct{})
	select {
	case p.pings <- answered:
	case <-p.alive.Done():
	}
	_ = p.conn.Send(&packet.Pingreq{}) // the reader reports a failure
	return p.await(answered)
}

func (p *Publisher) await(answer <-chan struct{}) error {
	select {
	case <-answer:
		return nil
	case <-p.alive.Done():
		return context.Cause(p.alive)
	case <-time.After(brokerTimeout):
		return fmt.Errorf("the broker took no event for %v", brokerTimeout)
	}
}
