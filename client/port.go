package client

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/topic"
)

// unsure stands in for the QoS of a filter that the gateway may or may not hold
// for a flow: another flow is taking it over, or a request has had no answer.
const unsure = -1

// port is one of the client's sockets, the flow on it, and what that has received.
type port struct {
	socket  *net.UDPConn
	overlap overlap

	mu sync.Mutex
	// flow and gateway change only in flows.run, which reads them without the lock.
	flow    *flow.Flow
	gateway string
	// subscribed holds the QoS asked for each filter.
	subscribed map[string]int
	// tallies has an entry for each assigned filter, and wildcards lists those that need matching.
	tallies   map[string]*wire.Reception
	wildcards []string
	// ended holds the totals of the flows before this one.
	ended                  flow.Stats
	received, reportedLost uint64
}

func (p *port) attach(connection *flow.Flow, gateway string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flow, p.gateway = connection, gateway
}

func (p *port) disconnect() {
	if p.flow == nil {
		return
	}
	p.flow.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended = p.ended.Plus(p.flow.Stats())
	p.flow, p.reportedLost = nil, 0
	clear(p.subscribed)
}

// expect prepares for the subscriptions that are assigned to the port.
func (p *port) expect(subscriptions map[string]Subscription) {
	p.mu.Lock()
	defer p.mu.Unlock()
	tallies := make(map[string]*wire.Reception, len(subscriptions))
	var wildcards, latest []string
	for _, filter := range slices.Sorted(maps.Keys(subscriptions)) {
		if tallies[filter] = p.tallies[filter]; tallies[filter] == nil {
			tallies[filter] = &wire.Reception{Topic: filter}
		}
		if topic.HasWildcard(filter) {
			wildcards = append(wildcards, filter)
		}
		if subscriptions[filter].wantsLatest() {
			latest = append(latest, filter)
		}
	}
	p.tallies, p.wildcards = tallies, wildcards
	if p.flow != nil {
		p.flow.SetLatest(latest)
	}
}

func (p *port) granted(filter string) (qos int, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	qos, ok = p.subscribed[filter]
	return qos, ok
}

// filters lists what the gateway may hold for the port, and topics what is assigned to it.
func (p *port) filters() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.subscribed))
}

func (p *port) topics() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.tallies))
}

func (p *port) grant(filter string, qos int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.subscribed[filter] = qos
}

func (p *port) subscribe(ctx context.Context, subscription Subscription) error {
	p.grant(subscription.Topic, unsure)
	if err := p.flow.Subscribe(ctx, subscription.Topic, subscription.QoS); err != nil {
		return fmt.Errorf("gateway %s: %w", p.gateway, err)
	}
	p.grant(subscription.Topic, subscription.QoS)
	return nil
}

func (p *port) unsubscribe(ctx context.Context, filter string) error {
	p.grant(filter, unsure)
	if err := p.flow.Unsubscribe(ctx, filter); err != nil {
		return fmt.Errorf("gateway %s: %w", p.gateway, err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.subscribed, filter)
	return nil
}

// count credits an event to one subscription, so that a report's bytes add up to what crossed the link.
func (p *port) count(event flow.Event) {
	if event.Recovered {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.received++
	tally := p.tallies[event.Topic]
	for i := 0; tally == nil && i < len(p.wildcards); i++ {
		if topic.Covers(p.wildcards[i], event.Topic) {
			tally = p.tallies[p.wildcards[i]]
		}
	}
	if tally != nil {
		tally.Received++
		tally.Bytes += uint64(len(event.Payload))
	}
}

// receptions empties the tallies.
func (p *port) receptions() []wire.Reception {
	p.mu.Lock()
	defer p.mu.Unlock()
	var receptions []wire.Reception
	for _, filter := range slices.Sorted(maps.Keys(p.tallies)) {
		receptions = append(receptions, *p.tallies[filter])
		*p.tallies[filter] = wire.Reception{Topic: filter}
	}
	if p.flow != nil {
		if stats := p.flow.Stats(); stats.Numbered {
			lost := max(stats.Lost, p.reportedLost)
			shareLosses(receptions, lost-p.reportedLost)
			p.reportedLost = lost
		}
	}
	return receptions
}

// shareLosses splits a flow's losses among its subscriptions by what each
// received, since a missing number does not say which topic it was.
func shareLosses(receptions []wire.Reception, lost uint64) {
	var received uint64
	for _, reception := range receptions {
		received += reception.Received
	}
	for i := range receptions {
		share := lost / uint64(len(receptions)-i)
		if received > 0 {
			share = lost * receptions[i].Received / received
		}
		receptions[i].Lost = &share
		lost, received = lost-share, received-receptions[i].Received
	}
}

func (p *port) stats() (received uint64, stats flow.Stats) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.flow == nil {
		return p.received, p.ended
	}
	stats = p.ended
	stats.Interval = 0
	return p.received, stats.Plus(p.flow.Stats())
}
