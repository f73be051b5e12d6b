package client

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/api/wire"
)

// socketBuffer rides out a pause of the process. The system may grant less.
const socketBuffer = 1 << 20

// flows makes the client's connections equal its assignment.
type flows struct {
	config Config
	inbox  *inbox
	ports  []uint16
	all    []*port
	// changed wakes run, and reassigned the reporter.
	changed, reassigned chan struct{}
	// outages counts the sessions that have been lost.
	outages atomic.Uint64

	mu     sync.Mutex
	wanted target
	// next is the attempt that will take up wanted.
	next *attempt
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
	f := &flows{config: config, inbox: inbox, interrupt: func() {}, next: newAttempt(),
		changed: make(chan struct{}, 1), reassigned: make(chan struct{}, 1)}
	for range config.Flows {
		socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(config.Address, 0)))
		if err != nil {
			f.release()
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

// assign sets what is wanted, and returns the first attempt at it, or at a later one.
func (f *flows) assign(assignment wire.Assignment, subscriptions []Subscription) (*attempt, error) {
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
	f.wanted = wanted
	signal(f.changed)
	signal(f.reassigned)
	return f.next, nil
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

func (f *flows) disconnect() {
	var closing sync.WaitGroup
	for _, p := range f.all {
		closing.Go(p.disconnect)
	}
	closing.Wait()
}

func (f *flows) release() {
	for _, p := range f.all {
		p.socket.Close()
	}
}
