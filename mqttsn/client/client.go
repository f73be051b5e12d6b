// Package client is an MQTT-SN 1.2 client for UDP and DTLS, which works with any gateway.
//
// It registers topics, repeats requests and keeps the session alive by itself.
// Every method is safe to call concurrently, and from the callbacks. Section
// numbers are those of the specification.
package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

const (
	farewellTries = 4
	farewellWait  = 200 * time.Millisecond
)

// Client is one connection to a gateway. While idle it costs one goroutine.
type Client struct {
	config     Config
	link       *link
	inbox      *inbox
	life       context.Context // ends at Close
	end        context.CancelCauseFunc
	closing    sync.Once
	background sync.WaitGroup

	// Each of these admits one caller at a time.
	lanes      [laneCount]turn
	changing   turn // between states
	publishing turn // at QoS 1 or 2, across reconnects, which keeps the order

	mu            sync.Mutex
	state         State
	changed       chan struct{}   // closed and replaced with the state
	session       context.Context // ends, with the cause, when the session is lost
	endSession    context.CancelCauseFunc
	reconnecting  bool
	recovering    bool
	calls         [laneCount]*call
	lastID        uint16
	will          *Message
	subscriptions []subscription
	topics        topics
	seen          seen
	held          []mqttsn.Packet // events whose topic id an awaited answer may explain
	keepAlive     *time.Timer
	sent, heard   time.Time
	// echoesUntil is the time up to which a DISCONNECT is taken for a late answer to something earlier.
	echoesUntil time.Time
	stats       Stats
}

// Dial connects to a gateway. The context bounds only the connecting.
func Dial(ctx context.Context, config Config) (*Client, error) {
	c, err := open(ctx, config)
	if err != nil {
		return nil, err
	}
	if err := c.connect(ctx, !config.KeepSession, false); err != nil {
		c.Close()
		return nil, fmt.Errorf("connecting to the MQTT-SN gateway %s: %w", config.Gateway, err)
	}
	return c, nil
}

// Send publishes at QoS -1, which needs no session and gets no answer (§6.8).
// Each topic must be predefined or two bytes long.
func Send(ctx context.Context, config Config, messages ...Message) error {
	c, err := open(ctx, config)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := c.link.secure(ctx); err != nil {
		return err
	}
	for _, m := range messages {
		m.QoS = -1
		if err := c.Publish(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func open(ctx context.Context, config Config) (*Client, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	config.Predefined = maps.Clone(config.Predefined)
	c := &Client{
		config: config, inbox: newInbox(config), changing: newTurn(), publishing: newTurn(), changed: make(chan struct{}),
		will: cloneWill(config.Will), topics: newTopics(config.Predefined),
		lastID: uint16(rand.Uint32()), // so that the gateway takes no request for a repeat from an earlier run
	}
	for i := range c.lanes {
		c.lanes[i] = newTurn()
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	c.session, c.endSession = context.WithCancelCause(c.life)
	c.endSession(ErrSessionLost)
	var err error
	if c.link, err = openLink(ctx, &c.config, c.receive); err != nil {
		return nil, err
	}
	c.background.Go(func() {
		if err := c.link.listen(); err != nil {
			go c.close(err)
		}
	})
	return c, nil
}

// LocalAddr returns the address of the client's socket.
func (c *Client) LocalAddr() netip.AddrPort { return addrPort(c.link.socket.LocalAddr()) }

// State returns the present state.
func (c *Client) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

// Stats returns the counters.
func (c *Client) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

// Done is closed after Close, when the callbacks have had all that was queued for them.
func (c *Client) Done() <-chan struct{} { return c.inbox.done }

// Close disconnects, so that the will is not published, and ends the calls under
// way. It waits under a second for the gateway, and not for the callbacks: see Done.
func (c *Client) Close() error {
	c.close(nil)
	return nil
}

func (c *Client) close(socketErr error) {
	c.closing.Do(func() {
		c.mu.Lock()
		connected, cause := c.session.Err() == nil, ErrClosed
		if socketErr != nil {
			connected, cause = false, fmt.Errorf("%w: reading its socket: %w", ErrClosed, socketErr)
			c.inbox.addState(Closed, cause)
		}
		c.end(cause)
		if c.keepAlive != nil {
			c.keepAlive.Stop()
		}
		c.setState(Closed, nil)
		c.mu.Unlock()
		if connected {
			c.sayFarewell()
		}
		c.link.close()
		c.background.Wait()
		c.inbox.close()
	})
}

func (c *Client) sayFarewell() {
	for range farewellTries {
		ctx, cancel := context.WithTimeout(context.Background(), min(farewellWait, c.config.RetryInterval))
		_, err := c.exchange(ctx, context.Background(), mqttsn.Packet{Type: mqttsn.Disconnect})
		cancel()
		if err == nil {
			return
		}
	}
}

// setState needs c.mu.
func (c *Client) setState(state State, err error) {
	if c.state == Closed {
		return
	}
	c.state = state
	close(c.changed)
	c.changed = make(chan struct{})
	if state != Closed {
		c.inbox.addState(state, err)
	}
}

// activeSession returns the session, if patient after waiting for a reconnect.
func (c *Client) activeSession(ctx context.Context, patient bool) (context.Context, error) {
	for {
		c.mu.Lock()
		state, session, changed := c.state, c.session, c.changed
		c.mu.Unlock()
		switch {
		case state == Active:
			return session, nil
		case state == Asleep:
			return nil, ErrAsleep
		case state == Closed:
			return nil, context.Cause(c.life)
		case !patient || !c.config.Reconnect:
			return nil, ErrSessionLost
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", ErrSessionLost, ctx.Err())
		}
	}
}

// persist runs attempt, and with Config.Reconnect again in each new session until one lasts.
func (c *Client) persist(ctx context.Context, attempt func(session context.Context) error) error {
	for {
		session, err := c.activeSession(ctx, true)
		if err != nil {
			return err
		}
		if err = attempt(session); !c.config.Reconnect || !errors.Is(err, ErrSessionLost) {
			return err
		}
	}
}
