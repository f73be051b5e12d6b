package client

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/active/recovery"
	"github.com/priodex/priodex/internal/api/wire"
)

// parallelRequests bounds the requests that await the gateway's answer.
const parallelRequests = 8

// attempt is one try at making the connections equal the assignment.
type attempt struct {
	done chan struct{}
	err  error
}

func newAttempt() *attempt { return &attempt{done: make(chan struct{})} }

func (f *flows) run(ctx context.Context) {
	var retry <-chan time.Time
	for wait := firstRetry; ; {
		select {
		case <-ctx.Done():
			return
		case <-f.changed:
		case <-retry:
		}
		if err := f.try(ctx); err == nil {
			retry, wait = nil, firstRetry
		} else {
			retry, wait = time.After(wait), min(2*wait, lastRetry)
			if wait == lastRetry && ctx.Err() == nil {
				f.config.Logger.Warn("cannot follow the assignment; trying again", "error", err)
			}
		}
	}
}

// try starts over whenever the gateway changes under it.
func (f *flows) try(ctx context.Context) (err error) {
	for interrupted := true; interrupted && ctx.Err() == nil; {
		applying, cancel := context.WithCancel(ctx)
		f.mu.Lock()
		wanted, current := f.wanted, f.next
		f.next, f.interrupt = newAttempt(), cancel
		f.mu.Unlock()
		defer func() {
			current.err = err
			close(current.done)
		}()
		err = f.apply(applying, wanted)
		interrupted = applying.Err() != nil
		cancel()
	}
	return err
}

// apply subscribes on every new flow before it leaves any old one. The gateway
// hands a filter over at that moment, and the old flow stays connected for the
// events still queued for it, or to be recovered.
func (f *flows) apply(ctx context.Context, wanted target) error {
	var since time.Time
	if !slices.ContainsFunc(f.all, func(p *port) bool { return p.flow != nil }) {
		since = time.Now() // nothing is on its way yet
	}
	for i, p := range f.all {
		if err := f.connect(ctx, i, wanted); err != nil {
			return err
		}
		p.expect(wanted.filters[i])
		p.overlap.set(wanted.filters, i, since)
	}
	outages := f.outages.Load()
	var joining, leaving errgroup.Group
	joining.SetLimit(parallelRequests)
	leaving.SetLimit(parallelRequests)
	for i, p := range f.all {
		for _, subscription := range wanted.filters[i] {
			if qos, ok := p.granted(subscription.Topic); !ok || qos != subscription.QoS {
				f.doubt(subscription.Topic)
				joining.Go(func() error { return p.subscribe(ctx, subscription) })
			}
		}
	}
	joinErr := joining.Wait()
	var left []string
	for i, p := range f.all {
		if joinErr == nil {
			p.overlap.set(wanted.filters, i, time.Now().Add(overlapGrace))
		}
		for _, filter := range p.filters() {
			if _, stays := wanted.filters[i][filter]; !stays && !f.awaited(filter, wanted) {
				left = append(left, filter)
				leaving.Go(func() error { return p.unsubscribe(ctx, filter) })
			}
		}
	}
	err := errors.Join(joinErr, leaving.Wait())
	if f.outages.Load() != outages {
		// An old flow that reconnected may have taken a filter back just before it left it.
		for _, filter := range left {
			f.doubt(filter)
		}
		signal(f.changed)
	}
	return err
}

// doubt marks a filter as no longer sure on any flow that has had it.
func (f *flows) doubt(filter string) {
	for _, p := range f.all {
		if _, ok := p.granted(filter); ok {
			p.grant(filter, unsure)
		}
	}
}

// awaited reports whether a filter is wanted on a flow that does not have it yet.
func (f *flows) awaited(filter string, wanted target) bool {
	for i, p := range f.all {
		if subscription, ok := wanted.filters[i][filter]; ok {
			qos, ok := p.granted(filter)
			return !ok || qos != subscription.QoS
		}
	}
	return false
}

// connect gives a port a connection to the wanted gateway, if it needs one.
func (f *flows) connect(ctx context.Context, index int, wanted target) error {
	p := f.all[index]
	onGap := func(count uint64, reason string) {
		if f.config.OnGap != nil {
			f.config.OnGap(Gap{Topics: p.topics(), Count: count, Reason: reason})
		}
	}
	if p.flow != nil && p.gateway != wanted.Gateway {
		p.disconnect()
		onGap(0, "the subscriber was moved to another gateway")
	}
	if p.flow != nil || len(wanted.filters[index]) == 0 {
		return nil
	}
	// A restarted subscriber comes back under the same client ids, which ends its old sessions.
	connection, err := flow.Dial(ctx, flow.Config{
		Conn: p.socket, Gateway: wanted.Gateway, ClientID: wire.ClientIDPrefix(f.config.ID) + strconv.Itoa(index),
		Checks: (*recovery.Settings)(f.config.Active), OnGap: onGap, Logger: f.config.Logger,
		OnLost: func() { f.outages.Add(1) },
		OnEvent: func(event flow.Event) {
			p.count(event)
			if !p.overlap.isCopy(event.Topic, event.Received.Add(-event.Age)) {
				f.inbox.deliver(event)
			}
		},
	})
	if err == nil {
		p.attach(connection, wanted.Gateway)
	}
	return err
}
