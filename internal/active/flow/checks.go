package flow

import (
	"context"
	"errors"
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/active/recovery"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// startChecks comes before any other subscription, so that every event is numbered.
func (f *Flow) startChecks(ctx context.Context) error {
	err := f.Subscribe(ctx, check.Topic, 0)
	if _, rejected := errors.AsType[*snclient.RejectedError](err); rejected {
		f.warnForeign()
		return nil
	}
	if err != nil {
		return err
	}
	f.update(func(r *recovery.Receiver) { r.Start(time.Now()) })
	ctx, f.stop = context.WithCancel(context.WithoutCancel(ctx))
	f.checker.Go(func() { f.sendChecks(ctx) })
	return nil
}

func (f *Flow) warnForeign() {
	f.config.Logger.Warn("the gateway does not answer active checks, so lost events will not be recovered", "gateway", f.config.Gateway)
}

// update changes the receiver, if there is one.
func (f *Flow) update(change func(*recovery.Receiver)) {
	if f.receiver == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	due := f.receiver.Due()
	change(f.receiver)
	if !f.receiver.Due().Equal(due) {
		select {
		case f.moved <- struct{}{}:
		default:
		}
	}
}

func (f *Flow) sendChecks(ctx context.Context) {
	for warned := false; ctx.Err() == nil; {
		f.mu.Lock()
		request, send := f.receiver.Poll(time.Now())
		if len(request.Missing) > 0 {
			request.Latest = f.latest
		}
		due, foreign := f.receiver.Due(), f.receiver.Foreign()
		f.mu.Unlock()

		if send {
			// A check that fails to leave is one more without an answer.
			_ = f.session.Publish(ctx, snclient.Message{Topic: check.Topic, Payload: request.Append(nil)})
		}
		if foreign && !warned {
			warned = true
			f.warnForeign()
		}
		var alarm <-chan time.Time
		if !due.IsZero() {
			alarm = time.After(time.Until(due))
		}
		select {
		case <-alarm:
		case <-f.moved:
		case <-ctx.Done():
		}
	}
}

func (f *Flow) onCheckMessage(message snclient.Message) {
	// Requests come here too, and are ignored: another make of gateway passes them on like any event.
	decoded, _ := check.Decode(message.Payload)
	switch m := decoded.(type) {
	case check.Resend:
		fresh := false
		f.update(func(r *recovery.Receiver) { fresh = r.Resend(message.Received, m) })
		if fresh {
			f.config.OnEvent(Event{Topic: m.Topic, Payload: m.Payload, Recovered: true,
				Received: message.Received, Age: m.Age, Session: f.sessionID, Number: m.Number})
		}
	case check.Reply:
		var gone uint64
		var unknown bool
		f.update(func(r *recovery.Receiver) { gone, unknown = r.Reply(message.Received, m) })
		if gone > 0 {
			f.config.OnGap(gone, "the gateway no longer has the events, or the link has no room for them")
		}
		if unknown {
			f.config.OnGap(0, "the gateway could not keep track of every event")
		}
	}
}
