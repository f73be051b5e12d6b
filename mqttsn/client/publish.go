package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/priodex/priodex/mqttsn"
)

// Publish sends an event, first registering its topic unless that is predefined
// or two bytes long. At QoS 1 and 2 it returns when the gateway has the event.
//
// With Config.Reconnect, QoS 1 carries on in the next session, and so does QoS 2
// with Config.KeepSession. After an error the gateway may or may not have the event.
func (c *Client) Publish(ctx context.Context, m Message) error {
	if err := m.check(-1); err != nil {
		return err
	}
	p := mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{QoS: mqttsn.QoS(m.QoS), Retain: m.Retain}, MessageID: m.ID, Data: m.Payload}
	p.TopicKind, p.TopicID = c.topics.fixedID(m.Topic)
	var err error
	if m.QoS > 0 {
		err = c.publishReliably(ctx, m.Topic, &p)
	} else {
		err = c.publishOnce(ctx, m.Topic, &p)
	}
	if err != nil {
		return fmt.Errorf("publishing to %q: %w", m.Topic, err)
	}
	return nil
}

func (c *Client) publishOnce(ctx context.Context, name string, p *mqttsn.Packet) error {
	if p.QoS == 0 {
		session, err := c.activeSession(ctx, false)
		if err != nil {
			return err
		}
		if err := c.register(ctx, session, name, p); err != nil {
			return err
		}
	} else if p.TopicKind == mqttsn.Normal {
		return errors.New("QoS -1 needs a topic that is predefined or two bytes long")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == Closed {
		return context.Cause(c.life)
	}
	return c.send(p)
}

func (c *Client) publishReliably(ctx context.Context, name string, p *mqttsn.Packet) error {
	if err := c.publishing.take(ctx, c.life); err != nil {
		return err
	}
	defer c.publishing.release()
	p.MessageID = c.nextID()
	var uncertain error
	received := false
	err := c.persist(ctx, func(session context.Context) (err error) {
		if !received {
			if err = c.deliver(ctx, session, name, p); rejectedWith(err, mqttsn.InvalidTopicID) && p.TopicKind == mqttsn.Normal {
				p.MessageID, p.Dup = c.nextID(), false // the gateway has forgotten the id, and by now so have we
				err = c.deliver(ctx, session, name, p)
			}
			received = err == nil
		}
		if received && p.QoS == 2 {
			_, err = c.exchange(ctx, session, mqttsn.Packet{Type: mqttsn.PubRel, MessageID: p.MessageID})
		}
		if p.QoS == 2 && p.Dup && !c.config.KeepSession {
			uncertain = err // a new session would take a repeat for a second event
			return nil
		}
		return err
	})
	return errors.Join(err, uncertain)
}

// deliver sends a PUBLISH until PUBACK or PUBREC comes, and leaves it marked as sent.
func (c *Client) deliver(ctx, session context.Context, name string, p *mqttsn.Packet) error {
	if err := c.register(ctx, session, name, p); err != nil {
		return err
	}
	_, err := c.exchange(ctx, session, *p)
	p.Dup = true
	return err
}

// register gives p its topic id, which is never one that the gateway has yet to accept (§6.5).
func (c *Client) register(ctx, session context.Context, name string, p *mqttsn.Packet) error {
	if p.TopicKind != mqttsn.Normal {
		return nil
	}
	c.mu.Lock()
	id, known := c.topics.ids[name]
	c.mu.Unlock()
	if !known {
		answer, err := c.exchange(ctx, session, mqttsn.Packet{Type: mqttsn.Register, MessageID: c.nextID(), Topic: name})
		if err != nil {
			return err
		}
		id = answer.TopicID
	}
	p.TopicID = id
	return context.Cause(session)
}
