package openflow

import (
	"errors"
	"fmt"
	"time"
)

// Send sends changes one by one, waits until the switch has made them, and
// returns its first [Refusal], if any. A switch may reorder the changes.
func (c *Conn) Send(changes ...Message) error {
	if len(changes) == 0 {
		return nil
	}
	t := c.begin(append(changes[:len(changes):len(changes)], barrier)...)
	return t.send(len(t.messages))
}

// Commit makes changes in order and all at once, or else makes none and returns
// the first [Refusal]. With no changes it tells whether the switch has bundles.
func (c *Conn) Commit(changes ...Message) error {
	messages := append(make([]Message, 0, len(changes)+4), bundleOpen)
	for _, change := range changes {
		messages = append(messages, bundled{change})
	}
	t := c.begin(append(messages, barrier, bundleCommit, barrier)...)
	// A change that is refused on its way into the bundle does not spoil the
	// bundle, so the commit has to wait for the switch's verdict on them all.
	if err := t.send(len(t.messages) - 2); err != nil {
		_ = c.Send(bundleDiscard) // fails only where there is no bundle to discard
		return err
	}
	return t.send(len(t.messages))
}

// transaction is a run of messages with consecutive ids, and what the switch says about them.
type transaction struct {
	conn     *Conn
	messages []Message
	firstXID uint32
	sent     int
	reached  chan struct{} // the switch has answered a barrier
	answer   []byte
	refusal  error
}

func (c *Conn) begin(messages ...Message) *transaction {
	t := &transaction{conn: c, messages: messages, firstXID: c.lastXID + 1, reached: make(chan struct{}, 1)}
	c.lastXID += uint32(len(messages))
	return t
}

// send sends the messages before end, the last of which is a barrier, and waits for that.
func (t *transaction) send(end int) error {
	c := t.conn
	timeout := time.AfterFunc(answerTimeout, func() {
		c.fail(fmt.Errorf("the switch left a request unanswered for %v", answerTimeout))
	})
	defer timeout.Stop()
	c.listen(t)
	var b []byte
	for ; t.sent < end && c.Err() == nil; t.sent++ {
		b = appendMessage(b, t.firstXID+uint32(t.sent), t.messages[t.sent])
		if len(b) >= bufferSize || t.sent == end-1 {
			c.write(b)
			b = b[:0]
		}
	}
	select {
	case <-t.reached:
		c.listen(nil)
		return t.refusal
	case <-c.Done():
		return c.Err()
	}
}

func (c *Conn) listen(t *transaction) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.current = t
}

// take records a message from the switch. An error ends the connection.
func (t *transaction) take(f frame) error {
	index := f.xid - t.firstXID
	if index >= uint32(len(t.messages)) {
		return nil
	}
	switch f.kind {
	case typeBarrierReply:
		select {
		case t.reached <- struct{}{}:
		default:
		}
	case typeError:
		if len(f.body) < 4 {
			return errMalformed
		}
		refusal := &Refusal{Request: t.messages[index], Type: be.Uint16(f.body), Code: be.Uint16(f.body[2:])}
		if refusal.Request.kind() == typeBarrierRequest {
			return errors.New(refusal.Error()) // nothing can be confirmed, so it is no mere refusal
		}
		if t.refusal == nil {
			t.refusal = refusal
		}
	case typeFeaturesReply:
		t.answer = f.body
	case typeMultipartReply:
		if len(f.body) < multipartHeaderSize {
			return errMalformed
		}
		if len(t.answer) > maxAnswer {
			return fmt.Errorf("the switch's answer exceeds %d MiB", maxAnswer>>20)
		}
		t.answer = append(t.answer, f.body[multipartHeaderSize:]...)
	}
	return nil
}
