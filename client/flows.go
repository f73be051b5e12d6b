package client

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/flow"
	"github.com/priodex/priodex/internal/recovery"
	"github.com/priodex/priodex/internal/wire"
)

const (
	// parallelRequests bounds the requests that await the gateway's answer.
	parallelRequests = 8
	// socketBuffer rides out a pause of the process. The system may grant less.
	socketBuffer = 1 << 20
)

// flows makes the client's connections equal its assignment.
type flows struct {
	config Config
	inbox  *inbox
	ports  []uint16
	all    []*port
	// changed wakes run, and reassigned the reporter.
	changed, reassigned chan struct{}

	mu      sync.Mutex
	wanted  target
	waiters []chan error
	// interrupt abandons the work on a gateway that is no longer the assigned one.
	interrupt context.CancelFunc
}

type target struct {
	wire.Assignment
	// filters holds the subscriptions of each port.
	filters []map[string]Subscription
}

// bindFlows takes the ports before the intent names them.
func bindFlows(config Config, inbox *inbox) (*flows, error) {
	f := &flows{config: config, inbox: inbox, interrupt: func() {},
		changed: make(chan struct{}, 1), reassigned: make(chan struct{}, 1)}
	for range config.Flows {
		socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(config.Address, 0)))
		if err != nil {
			f.close()
			return nil, fmt.Errorf("opening a port for a flow: %w", err)
		}
		_ = socket.SetReadBuffer(socketBuffer)
		f.all = append(f.all, &port{socket: socket, subscribed: map[string]int{}})
		f.ports = append(f.ports, socket.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	}
	return f, nil
}

func (f *flows) assignment() wire.Assignment {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.wanted.Assignment
}

// assign sets what is wanted. Its channel gives the result of the first attempt at it, or at a later one.
func (f *flows) assign(assignment wire.Assignment, subscriptions []Subscription) (<-chan error, error) {
	wanted, err := f.resolve(assignment, subscriptions)
	if err != nil {
		return nil, err
	}
	f.inbox.setLatest(subscriptions)
	f.mu.Lock()
	defer f.mu.Unlock()
	if wanted.Gateway != f.wanted.Gateway {
		f.interrupt()
	}
	applied := make(chan error, 1)
	f.wanted, f.waiters = wanted, append(f.waiters, applied)
	signal(f.changed)
	signal(f.reassigned)
	return applied, nil
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (f *flows) resolve(assignment wire.Assignment, subscriptions []Subscription) (target, error) {
	unplaced := map[string]Subscription{}
	for _, subscription := range subscriptions {
		unplaced[subscription.Topic] = subscription
	}
	wanted := target{assignment, make([]map[string]Subscription, len(f.all))}
	for i := range wanted.filters {
		wanted.filters[i] = map[string]Subscription{}
	}
	for _, assigned := range assignment.Flows {
		index := slices.Index(f.ports, assigned.Port)
		for _, filter := range assigned.Topics {
			subscription, known := unplaced[filter]
			if index < 0 || !known {
				return target{}, fmt.Errorf("the assignment has %q on port %d, which is not in this client's intent", filter, assigned.Port)
			}
			wanted.filters[index][filter] = subscription
			delete(unplaced, filter)
		}
	}
	if len(unplaced) > 0 {
		return target{}, fmt.Errorf("the assignment leaves out %d of the subscriptions", len(unplaced))
	}
	return wanted, nil
}

func (f *flows) run(ctx context.Context) {
	var retry <-chan time.Time
	for wait := firstRetry; ; {
		select {
		case <-ctx.Done():
			return
		case <-f.changed:
		case <-retry:
		}
		if err := f.attempt(ctx); err == nil {
			retry, wait = nil, firstRetry
		} else {
			retry, wait = time.After(wait), min(2*wait, lastRetry)
			if wait == lastRetry && ctx.Err() == nil {
				f.config.Logger.Warn("cannot follow the assignment; trying again", "error", err)
			}
		}
	}
}

func (f *flows) attempt(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f.mu.Lock()
	wanted, waiters := f.wanted, f.waiters
	f.waiters, f.interrupt = nil, cancel
	f.mu.Unlock()

	err := f.apply(ctx, wanted)
	if ctx.Err() != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.waiters = append(f.waiters, waiters...)
		return nil
	}
	for _, waiter := range waiters {
		waiter <- err
	}
	return err
}

// apply subscribes on every new flow before it leaves any old one. The gateway
// hands a filter over at that moment, and the old flow stays connected for the
// events still queued for it, or to be recovered.
func (f *flows) apply(ctx context.Context, wanted target) error {
	for i, p := range f.all {
		if err := f.connect(ctx, i, wanted); err != nil {
			return err
		}
		p.expect(wanted.filters[i])
	}
	var joining, leaving errgroup.Group
	joining.SetLimit(parallelRequests)
	leaving.SetLimit(parallelRequests)
	for i, p := range f.all {
		for _, subscription := range wanted.filters[i] {
			if qos, ok := p.granted(subscription.Topic); !ok || qos != subscription.QoS {
				joining.Go(func() error { return p.subscribe(ctx, subscription, f.all) })
			}
		}
	}
	joinErr := joining.Wait()
	for i, p := range f.all {
		for _, filter := range p.filters() {
			if _, stays := wanted.filters[i][filter]; !stays && !f.awaited(filter, wanted) {
				leaving.Go(func() error { return p.unsubscribe(ctx, filter) })
			}
		}
	}
	return errors.Join(joinErr, leaving.Wait())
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
	digest := sha256.Sum256([]byte(f.config.ID))
	connection, err := flow.Dial(ctx, flow.Config{
		Conn: p.socket, Gateway: wanted.Gateway, ClientID: fmt.Sprintf("pdx%xf%d", digest[:8], index),
		Checks: (*recovery.Settings)(f.config.Active), OnGap: onGap, Logger: f.config.Logger,
		OnEvent: func(event flow.Event) {
			p.count(event)
			f.inbox.deliver(event)
		},
	})
	if err == nil {
		p.attach(connection, wanted.Gateway)
	}
	return err
}

func (f *flows) stats() Stats {
	var received uint64
	var sum flow.Stats
	for _, p := range f.all {
		count, stats := p.stats()
		received, sum = received+count, sum.Plus(stats)
	}
	return Stats{Received: received, Overflowed: sum.Overflowed, Lost: sum.Lost, Recovered: sum.Recovered,
		Superseded: sum.Superseded, Gone: sum.Gone, Duplicates: sum.Duplicates, Checks: sum.Checks,
		Unanswered: sum.Unanswered, Refused: sum.Refused, Interval: sum.Interval}
}

// receptions returns what each subscription has received since the last call.
func (f *flows) receptions() (all []wire.Reception) {
	for _, p := range f.all {
		all = append(all, p.receptions()...)
	}
	return all
}

func (f *flows) close() {
	var closing sync.WaitGroup
	for _, p := range f.all {
		closing.Go(func() {
			p.disconnect()
			p.socket.Close()
		})
	}
	closing.Wait()
}
