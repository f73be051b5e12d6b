package mqtt

import (
	"errors"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
)

// errNotKept leaves the cause to the log, since that names the server's files.
var errNotKept = packet.Errorf(packet.QuotaExceeded, "the server has no room to keep it")

// answer is a PUBACK, PUBREC or PUBCOMP that waits for the disk, for an outside broker, or for those before it.
type answer struct {
	packet.Ack
	settled bool
	// fatal, if set, ends the connection in place of the answer.
	fatal error
}

// answer sends an acknowledgement after those that are still waiting.
func (c *conn) answer(ack packet.Ack) {
	if c.answers.Len() == 0 {
		c.replyAck(ack)
	} else {
		c.answers.Push(&answer{Ack: ack, settled: true})
	}
}

// answerOnceKept sends an acknowledgement when all changes so far are on disk.
func (c *conn) answerOnceKept(ack packet.Ack) {
	pending := &answer{Ack: ack}
	c.answers.Push(pending)
	c.store.After(func(err error) { c.settleKept(pending, err) })
}

// answerOnceSpooled sends an acknowledgement when the bridges have the event safe, and then the store, if that changed.
func (c *conn) answerOnceSpooled(ack packet.Ack, appends uint64, changed bool) {
	s, pending, resume := c.session, &answer{Ack: ack}, func() {}
	c.answers.Push(pending)
	if ack.Kind == packet.PUBREC && changed { // with only its id on disk, a crash would have the event taken for a duplicate
		resume = c.store.Postpone()
	}
	c.hub.Spool.After(appends, func(err error) {
		if resume(); err == nil && changed {
			c.store.After(func(err error) { c.settleKept(pending, err) })
			return
		}
		if err != nil && ack.Kind == packet.PUBREC {
			s.setReceived(ack.ID, notReceived)
		}
		c.settleKept(pending, err)
	})
}

func (c *conn) settleKept(pending *answer, err error) {
	if err != nil {
		c.table.Discard(route.NotKept)
		// The event has been routed. Refused, it would come again as a new one, so QoS 2 is left for the client to repeat.
		if err = errNotKept; pending.Kind != packet.PUBACK {
			pending.fatal, err = err, nil
		}
	}
	c.settle(pending, err)
}

// refuseChecked turns down a publish that has failed its checks. The error, if there is one, ends the connection.
func (c *conn) refuseChecked(ack packet.Ack, qos byte, cause error) error {
	switch refusalOf(cause).Reason {
	case packet.NotAuthorized:
		c.refuse(ack, qos, route.NotAuthorized, cause)
	case packet.PayloadFormatInvalid:
		c.refuse(ack, qos, route.Malformed, cause)
	default:
		c.table.Discard(route.InvalidTopic)
		return cause
	}
	return nil
}

// refuse turns a publish down, and counts why.
func (c *conn) refuse(ack packet.Ack, qos byte, why route.Reason, cause error) {
	if c.table.Discard(why); qos == 0 {
		c.warnOfRefusal(refusalOf(cause))
		return
	}
	pending := &answer{Ack: ack}
	c.answers.Push(pending)
	c.settle(pending, cause)
}

// brokerFailure returns the count that a broker's error belongs to.
func brokerFailure(err error) route.Reason {
	if _, refused := errors.AsType[*packet.Error](err); refused {
		return route.BrokerRefused
	}
	return route.BrokerUnavailable
}

func refusalOf(err error) *packet.Error {
	if refusal, ok := errors.AsType[*packet.Error](err); ok {
		return refusal
	}
	return &packet.Error{Reason: packet.UnspecifiedError, Text: err.Error()}
}

// isFinal reports whether a publish would only be refused again.
func isFinal(err error) bool {
	refusal, ok := errors.AsType[*packet.Error](err)
	return ok && refusal.Reason != packet.QuotaExceeded && refusal.Reason != packet.MessageRateTooHigh && refusal.Reason != packet.ServerBusy
}

// ackReason keeps to the reasons that a PUBACK or PUBREC may have.
func ackReason(reason packet.Reason) packet.Reason {
	switch reason {
	case packet.UnspecifiedError, packet.NotAuthorized, packet.TopicNameInvalid, packet.QuotaExceeded, packet.PayloadFormatInvalid:
		return reason
	}
	return packet.ImplementationError
}

func (c *conn) warnOfRefusal(refusal *packet.Error) {
	c.warn("refused an MQTT publish: "+refusal.Reason.String(), c.who("cause", refusal.Text)...)
}

// settle gives an answer its outcome, and sends those that wait no longer.
func (c *conn) settle(pending *answer, err error) {
	if pending.settled = true; err != nil {
		refusal := refusalOf(err)
		c.warnOfRefusal(refusal)
		pending.Reason, pending.Text = ackReason(refusal.Reason), c.explain(refusal.Text)
		// Before MQTT 5 the only way to refuse is to hang up. The client then tries again, so that is only for what may pass.
		if c.version < packet.V5 && !isFinal(err) {
			pending.fatal = refusal
		}
	}
	for c.answers.Len() > 0 && (*c.answers.At(0)).settled {
		if next := c.answers.Pop(); next.fatal != nil {
			c.close(next.fatal)
		} else {
			c.replyAck(next.Ack)
		}
	}
	c.answers.Shrink()
	c.resume()
}
