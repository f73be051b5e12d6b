package client

import (
	"context"
	"fmt"
	"slices"

	"github.com/priodex/priodex/mqttsn"
)

func checkWill(will *Message) error {
	if will == nil {
		return nil
	}
	err := will.check(0)
	if err == nil && len(will.Payload) > maxDatagram-longestHeader {
		err = errTooLong(len(will.Payload))
	}
	if err != nil {
		return fmt.Errorf("the will: %w", err)
	}
	return nil
}

func cloneWill(will *Message) *Message {
	if will == nil {
		return nil
	}
	clone := *will
	clone.Payload = slices.Clone(will.Payload)
	return &clone
}

func willTopic(kind mqttsn.Type, will *Message) mqttsn.Packet {
	if will == nil {
		return mqttsn.Packet{Type: kind}
	}
	return mqttsn.Packet{Type: kind, Flags: mqttsn.Flags{QoS: mqttsn.QoS(will.QoS), Retain: will.Retain}, Topic: will.Topic}
}

// SetWill replaces the will, or with nil deletes it (§6.4).
func (c *Client) SetWill(ctx context.Context, will *Message) error {
	if err := checkWill(will); err != nil {
		return err
	}
	will = cloneWill(will)
	return c.persist(ctx, func(session context.Context) error {
		if err := c.changing.take(ctx, session); err != nil {
			return err
		}
		defer c.changing.release()
		_, err := c.exchange(ctx, session, willTopic(mqttsn.WillTopicUpd, will))
		if err == nil && will != nil {
			_, err = c.exchange(ctx, session, mqttsn.Packet{Type: mqttsn.WillMsgUpd, Data: will.Payload})
		}
		if err == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.will = will
		}
		return err
	})
}

// tellWill answers the gateway's prompt, even one that comes after CONNACK: a
// duplicate of CONNECT has then started the procedure again. It needs c.mu.
func (c *Client) tellWill(prompt mqttsn.Type) {
	reply := willTopic(mqttsn.WillTopic, c.will)
	if prompt == mqttsn.WillMsgReq {
		if c.will == nil {
			return
		}
		reply = mqttsn.Packet{Type: mqttsn.WillMsg, Data: c.will.Payload}
	}
	if k := c.awaiting(mqttsn.Connect); k != nil {
		k.step = reply
	}
	c.reply(reply)
}
