package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

type subscription struct {
	filter string
	qos    int
}

// Subscribe asks for the events that match a filter, which may hold the
// wildcards + and #, and returns the QoS that the gateway granted. After a
// reconnect the subscriptions are restored one by one, in the order in which they were made.
func (c *Client) Subscribe(ctx context.Context, filter string, qos int) (granted int, err error) {
	if qos < 0 || qos > 2 {
		return 0, fmt.Errorf("the QoS must be from 0 to 2, not %d", qos)
	}
	if err := topic.CheckFilter(filter); err != nil {
		return 0, err
	}
	s := subscription{filter, qos}
	err = c.persist(ctx, func(session context.Context) error {
		answer, err := c.exchange(ctx, session, c.request(mqttsn.Subscribe, s))
		if err != nil {
			return err
		}
		granted = int(answer.QoS)
		c.mu.Lock()
		defer c.mu.Unlock()
		if i := slices.IndexFunc(c.subscriptions, s.sameFilter); i >= 0 {
			c.subscriptions[i] = s
		} else {
			c.subscriptions = append(c.subscriptions, s)
		}
		return context.Cause(session) // a reconnect under way may have missed it
	})
	if err != nil {
		return 0, fmt.Errorf("subscribing to %q: %w", filter, err)
	}
	return granted, nil
}

// Unsubscribe ends the subscription to a filter. Even if it fails, a reconnect does not restore it.
func (c *Client) Unsubscribe(ctx context.Context, filter string) error {
	if err := topic.CheckFilter(filter); err != nil {
		return err
	}
	s := subscription{filter: filter}
	c.mu.Lock()
	c.subscriptions = slices.DeleteFunc(c.subscriptions, s.sameFilter)
	c.mu.Unlock()
	err := c.persist(ctx, func(session context.Context) error {
		_, err := c.exchange(ctx, session, c.request(mqttsn.Unsubscribe, s))
		return err
	})
	if err != nil {
		return fmt.Errorf("unsubscribing from %q: %w", filter, err)
	}
	return nil
}

func (s subscription) sameFilter(other subscription) bool { return s.filter == other.filter }

func (c *Client) request(kind mqttsn.Type, s subscription) mqttsn.Packet {
	p := mqttsn.Packet{Type: kind, Flags: mqttsn.Flags{QoS: mqttsn.QoS(s.qos)}, MessageID: c.nextID()}
	if p.TopicKind, p.TopicID = c.topics.fixedID(s.filter); p.TopicKind == mqttsn.Normal {
		p.Topic = s.filter
	}
	return p
}

// resubscribe returns the refusals that are final apart from a failure that is worth another try.
func (c *Client) resubscribe(ctx, session context.Context) (refused, err error) {
	c.mu.Lock()
	subscriptions := slices.Clone(c.subscriptions)
	c.mu.Unlock()
	for _, s := range subscriptions {
		c.mu.Lock()
		wanted := slices.Contains(c.subscriptions, s)
		c.mu.Unlock()
		if !wanted {
			continue
		}
		_, err := c.exchange(ctx, session, c.request(mqttsn.Subscribe, s))
		if rejected, ok := errors.AsType[*RejectedError](err); ok && rejected.Code != mqttsn.Congestion {
			c.config.Logger.Warn("the MQTT-SN gateway refuses a subscription that it had accepted", "filter", s.filter, "error", err)
			refused = errors.Join(refused, fmt.Errorf("subscribing to %q: %w", s.filter, err))
		} else if err != nil {
			return nil, err
		}
	}
	return refused, nil
}

// recoverFromStrayConnect follows a CONNACK that nobody awaited. A late duplicate of CONNECT
// may have reached the gateway and wiped the session. It needs c.mu.
func (c *Client) recoverFromStrayConnect() {
	if c.state != Active || c.config.KeepSession {
		return
	}
	c.topics.startSession(false)
	if len(c.subscriptions) == 0 || c.recovering {
		return
	}
	c.recovering = true
	session := c.session
	c.background.Go(func() {
		_, err := c.resubscribe(session, session)
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.recovering = false; err != nil {
			c.lose(session, err)
		}
	})
}
