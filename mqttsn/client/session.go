package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

var (
	errDisconnected = errors.New("the gateway sent DISCONNECT: it has restarted, or given up on the client")
	errWillRefused  = errors.New("the gateway answers the will with DISCONNECT")
	errReplaced     = errors.New("the application reconnected")
)

// connect starts a session. Unless that is known to be the one from before a
// sleep, it subscribes again, since CONNACK does not say what the gateway kept.
func (c *Client) connect(ctx context.Context, clean, afterSleep bool) error {
	c.mu.Lock()
	c.endSession(ErrSessionLost)
	c.session, c.endSession = context.WithCancelCause(c.life)
	session, first := c.session, c.keepAlive == nil
	hello := mqttsn.Packet{Type: mqttsn.Connect, Flags: mqttsn.Flags{CleanSession: clean, Will: c.will != nil},
		Duration: seconds(c.config.KeepAlive), ClientID: c.config.ClientID}
	c.topics.startSession(clean)
	if clean {
		c.seen, c.held = seen{}, nil
	}
	c.mu.Unlock()

	var err, refused error
	if !afterSleep {
		err = c.link.renew(ctx, session, first)
	}
	if err == nil {
		_, err = c.exchange(ctx, session, hello)
	}
	if err == nil && !first {
		c.expectEchoes()
	}
	if err == nil && !afterSleep {
		refused, err = c.resubscribe(ctx, session)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		err = context.Cause(session)
	}
	if err != nil {
		c.lose(session, err)
		return err
	}
	c.setState(Active, refused)
	c.scheduleKeepAlive()
	return nil
}

func (c *Client) expectEchoes() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.echoesUntil = time.Now().Add(c.config.RetryInterval)
}

// lose ends a session, unless it has ended already. It needs c.mu.
func (c *Client) lose(session context.Context, cause error) {
	if session != c.session || session.Err() != nil {
		return
	}
	c.endSession(fmt.Errorf("%w: %w", ErrSessionLost, cause))
	if c.state == Lost {
		return
	}
	c.setState(Lost, context.Cause(session))
	if c.config.Reconnect && !c.reconnecting {
		c.reconnecting = true
		c.background.Go(c.keepReconnecting)
	}
}

func (c *Client) keepReconnecting() {
	for failures := 0; ; failures++ {
		// A restarted gateway's clients all learn of it together.
		select {
		case <-time.After(rand.N(c.config.RetryInterval<<min(failures, 4)/4 + 1)):
		case <-c.life.Done():
		}
		if c.changing.take(c.life, c.life) != nil {
			return
		}
		if c.State() == Lost {
			if err := c.connect(c.life, !c.config.KeepSession, false); err != nil {
				c.config.Logger.Debug("cannot reconnect to the MQTT-SN gateway", "gateway", c.config.Gateway, "error", err)
			}
		}
		c.changing.release()
		c.mu.Lock()
		c.reconnecting = c.state == Lost
		done := !c.reconnecting
		c.mu.Unlock()
		if done {
			return
		}
	}
}

// Reconnect makes the client Active, from the same port and with its
// subscriptions. It ends a sleep, restores a lost session, or replaces a live one.
func (c *Client) Reconnect(ctx context.Context) error {
	if err := c.changing.take(ctx, c.life); err != nil {
		return err
	}
	defer c.changing.release()
	if c.State() == Asleep {
		// Waking first shows whether the gateway still has the subscriptions.
		if err := c.wake(ctx); err == nil {
			return c.connect(ctx, false, true)
		} else if !errors.Is(err, ErrSessionLost) {
			return err
		}
	}
	c.mu.Lock()
	c.lose(c.session, errReplaced)
	c.mu.Unlock()
	return c.connect(ctx, !c.config.KeepSession, false)
}

// Ping checks that the gateway answers and still has the session.
func (c *Client) Ping(ctx context.Context) error {
	session, err := c.activeSession(ctx, false)
	if err == nil {
		_, err = c.exchange(ctx, session, mqttsn.Packet{Type: mqttsn.PingReq})
	}
	return err
}

// untilPing is the time left before a silence in either direction calls for a
// ping: the gateway must hear from a client that only receives, and a client
// that only sends must notice a dead gateway. A third is kept for retries.
func (c *Client) untilPing() time.Duration {
	return c.config.KeepAlive*2/3 - max(time.Since(c.sent), time.Since(c.heard))
}

// scheduleKeepAlive needs c.mu.
func (c *Client) scheduleKeepAlive() {
	if c.keepAlive == nil {
		c.keepAlive = time.AfterFunc(c.untilPing(), c.pingIfSilent)
	} else {
		c.keepAlive.Reset(c.untilPing())
	}
}

func (c *Client) pingIfSilent() {
	if c.changing.take(c.life, c.life) != nil {
		return
	}
	defer c.changing.release()
	c.mu.Lock()
	due := c.untilPing() <= 0
	c.mu.Unlock()
	if due {
		_ = c.Ping(c.life) // a failure loses the session, which OnState reports
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == Active {
		c.scheduleKeepAlive()
	}
}

// Sleep has the gateway keep the client's events, and expect no sign of life,
// for the given time (§6.14). Call Wake, Sleep or Reconnect before it is over.
func (c *Client) Sleep(ctx context.Context, duration time.Duration) error {
	if duration <= 0 || duration > longestDuration {
		return fmt.Errorf("a sleep must be longer than 0 and at most %v", longestDuration)
	}
	if err := c.changing.take(ctx, c.life); err != nil {
		return err
	}
	defer c.changing.release()
	session := c.currentSession()
	if _, err := c.exchange(ctx, session, mqttsn.Packet{Type: mqttsn.Disconnect, Duration: seconds(duration)}); err != nil {
		return err
	}
	return c.fallAsleep(session)
}

// Wake collects the events that were kept during a sleep, and sleeps as long
// again. When it returns they are queued for OnMessage, with OnState(Asleep) behind them.
func (c *Client) Wake(ctx context.Context) error {
	if err := c.changing.take(ctx, c.life); err != nil {
		return err
	}
	defer c.changing.release()
	if c.State() == Active {
		return errors.New("the client is not asleep")
	}
	if err := c.wake(ctx); err != nil {
		return err
	}
	return c.fallAsleep(c.currentSession())
}

func (c *Client) wake(ctx context.Context) error {
	session, ping := c.currentSession(), mqttsn.Packet{Type: mqttsn.PingReq, ClientID: c.config.ClientID}
	if c.config.DTLS != nil {
		// DTLS does not survive the new port that a NAT may have given the sleeper.
		if _, err := c.repeat(ctx, session, ping); !errors.Is(err, ErrTimeout) || session.Err() != nil {
			return err
		}
		if err := c.link.renew(ctx, session, false); err != nil {
			return err
		}
	}
	_, err := c.exchange(ctx, session, ping)
	return err
}

func (c *Client) currentSession() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.session
}

func (c *Client) fallAsleep(session context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if session.Err() == nil {
		c.setState(Asleep, nil)
	}
	return context.Cause(session)
}
