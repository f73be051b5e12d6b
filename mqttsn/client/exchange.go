package client

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

// lane is a kind of request of which one may be outstanding (§6.5, §6.6, §6.9).
type lane int

const (
	controlLane lane = iota // requests with no message id
	registerLane
	subscribeLane
	publishLane
	laneCount
)

// procedures gives each request's lane and the answer that completes it.
var procedures = map[mqttsn.Type]struct {
	lane   lane
	answer mqttsn.Type
}{
	mqttsn.Connect:      {controlLane, mqttsn.ConnAck},
	mqttsn.PingReq:      {controlLane, mqttsn.PingResp},
	mqttsn.Disconnect:   {controlLane, mqttsn.Disconnect},
	mqttsn.WillTopicUpd: {controlLane, mqttsn.WillTopicResp},
	mqttsn.WillMsgUpd:   {controlLane, mqttsn.WillMsgResp},
	mqttsn.Register:     {registerLane, mqttsn.RegAck},
	mqttsn.Subscribe:    {subscribeLane, mqttsn.SubAck},
	mqttsn.Unsubscribe:  {subscribeLane, mqttsn.UnsubAck},
	mqttsn.Publish:      {publishLane, mqttsn.PubAck},
	mqttsn.PubRel:       {publishLane, mqttsn.PubComp},
}

// turn is a lock that is granted in order, and for which a caller can stop waiting.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx, session context.Context) error {
	if session.Err() == nil && ctx.Err() == nil {
		select {
		case t <- struct{}{}:
			return nil
		case <-ctx.Done():
		case <-session.Done():
		}
	}
	if session.Err() != nil {
		return context.Cause(session)
	}
	return ctx.Err()
}

func (t turn) release() { <-t }

// call is a request that awaits its answer. Client.mu guards it.
type call struct {
	request mqttsn.Packet
	// step, if its Type is set, is repeated in place of a CONNECT that has come as far as the will.
	step mqttsn.Packet
	// progressed is set when the gateway is seen at work on the request.
	progressed bool
	// setback is the latest answer that called for another try, and the error if no better comes.
	setback error
	answer  chan mqttsn.Packet
}

func (k *call) isAnsweredBy(p *mqttsn.Packet) bool {
	r := &k.request
	if r.MessageID != p.MessageID {
		return false
	}
	if r.Type == mqttsn.Publish && r.QoS == 2 {
		return p.Type == mqttsn.PubRec || p.Type == mqttsn.PubAck && p.Code != mqttsn.Accepted
	}
	return p.Type == procedures[r.Type].answer
}

func (c *Client) nextID() uint16 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID = max(1, c.lastID+1)
	return c.lastID
}

// exchange sends a request until it is answered (§6.13). If it never is, the session is lost.
func (c *Client) exchange(ctx, session context.Context, request mqttsn.Packet) (mqttsn.Packet, error) {
	answer, err := c.repeat(ctx, session, request)
	if err == ErrTimeout { //nolint:errorlint // a wrapped one is the cause of a session that is lost already
		c.mu.Lock()
		defer c.mu.Unlock()
		c.lose(session, fmt.Errorf("%w %v", err, request.Type))
		if cause := context.Cause(session); cause != nil {
			err = cause
		}
	}
	return answer, err
}

// repeat is exchange with no verdict on the session.
func (c *Client) repeat(ctx, session context.Context, request mqttsn.Packet) (answer mqttsn.Packet, err error) {
	lane := procedures[request.Type].lane
	if err := c.lanes[lane].take(ctx, session); err != nil {
		return answer, err
	}
	defer c.lanes[lane].release()
	k := &call{request: request, answer: make(chan mqttsn.Packet, 1)}
	c.mu.Lock()
	c.calls[lane] = k
	err = c.send(&request)
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.calls[lane] = nil
		c.releaseHeld()
	}()

	for retries := 0; err == nil; retries++ {
		wait := c.config.RetryInterval << min(retries, 2)
		select {
		case answer = <-k.answer:
			if answer.Code != mqttsn.Accepted {
				err = &RejectedError{Request: request.Type, Code: answer.Code}
			}
			return answer, err
		case <-ctx.Done():
			return answer, fmt.Errorf("waiting for the answer to %v: %w", request.Type, ctx.Err())
		case <-session.Done():
			return answer, context.Cause(session)
		case <-time.After(wait + rand.N(wait/8+1)): // clients that lost a packet together do not retry together
		}
		c.mu.Lock()
		switch {
		case c.calls[lane] != k: // the answer has just come
		case k.progressed:
			k.progressed, retries = false, -1
		case retries < c.config.Retries:
			err = c.resend(k, retries)
		default:
			err = cmp.Or(k.setback, ErrTimeout)
		}
		c.mu.Unlock()
	}
	return answer, err
}

// resend needs c.mu.
func (c *Client) resend(k *call, retries int) error {
	c.stats.Retries++
	// Not every gateway answers a repeated step of the will, so start over now and then.
	if k.step.Type != 0 && retries%3 != 2 {
		return c.send(&k.step)
	}
	k.step, k.request.Dup = mqttsn.Packet{}, k.request.Type == mqttsn.Publish || k.request.Type == mqttsn.Subscribe
	return c.send(&k.request)
}

// send needs c.mu. It fails only for a packet that can never be sent: to a
// protocol that expects loss, a network that is down is one more loss.
func (c *Client) send(p *mqttsn.Packet) error {
	c.sent = time.Now()
	return c.link.send(p)
}

// answer completes the call that p answers, and reports whether there was one. It needs c.mu.
func (c *Client) answer(p *mqttsn.Packet) bool {
	for lane, k := range c.calls {
		if k == nil || !k.isAnsweredBy(p) {
			continue
		}
		if p.Code == mqttsn.Congestion {
			k.step, k.setback = mqttsn.Packet{}, &RejectedError{Request: k.request.Type, Code: p.Code}
			return true
		}
		if p.Code == mqttsn.Accepted {
			c.topics.learnFromAnswer(&k.request, p)
		}
		c.calls[lane] = nil
		c.releaseHeld()
		k.answer <- *p
		return true
	}
	return false
}

// awaiting returns the outstanding request of a type, or nil. It needs c.mu.
func (c *Client) awaiting(request mqttsn.Type) *call {
	if k := c.calls[procedures[request].lane]; k != nil && k.request.Type == request {
		return k
	}
	return nil
}
