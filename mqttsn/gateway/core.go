package gateway

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

const (
	never = time.Duration(math.MaxInt64)
	// choreInterval is the time between rounds of housekeeping.
	choreInterval = time.Second
	// A request is ignored while this many answers wait for its sender, or for its whole link.
	maxPeerControls = 256
	maxLinkControls = 1 << 16
)

// broker is what the core asks of the MQTT side. Callbacks come later, never from within the call.
type broker interface {
	// subscribe leads to onSubscribed, and then to publishRetained unless sub was handed over.
	subscribe(sub *subscription) share
	publish(e upstream.Event, done func(error)) error
	connected() bool
}

// share is one client's part in a subscription at the broker.
type share interface{ Cancel() }

// core is the whole of the gateway's logic, with no I/O, clock or lock. Its
// inputs are receive, publish, the broker's callbacks and apply, each made with
// now set to the present, and its output is collect.
type core struct {
	config Config
	broker broker
	// now is the time since origin.
	origin time.Time
	now    time.Duration
	// changed is set when the coordinator would want to look again.
	changed  bool
	discards [reasons]uint64

	byAddress map[address]*session
	byID      map[string]*session
	timers    timers
	listing   listing
	// greetings are the CONNECTs that wait for a will.
	greetings map[address]*greeting
	// lateWills wait for the broker to come back.
	lateWills ring[upstream.Event]
	farewells *rate.Limiter

	subscriptions trie
	// subscribed and trieNodes give the size of the trie.
	subscribed, trieNodes int
	topics                topicTable
	// serial numbers the events, and heldBytes sums those that sessions hold.
	serial    uint64
	heldBytes int
	// unblocked lists the sessions to pump at the next collect.
	unblocked []*session

	enforcement
	checks     *check.Server[*session]
	nextChecks time.Duration
	nextChores time.Duration
	nextGWInfo time.Duration
}

func newCore(config Config, b broker, origin time.Time) *core {
	c := &core{
		config:    config.withDefaults(),
		broker:    b,
		origin:    origin,
		byAddress: map[address]*session{},
		byID:      map[string]*session{},
		greetings: map[address]*greeting{},
		farewells: rate.NewLimiter(100, 100),
		topics:    topicTable{byName: map[string]*topicState{}},
		checks:    check.NewServer[*session](origin, check.Limits{}),
	}
	c.enforcement = newEnforcement()
	return c
}

func (c *core) clock() time.Time { return c.origin.Add(c.now) }

// admits reports whether an address may use the gateway.
func (c *core) admits(a netip.Addr) bool {
	a = a.WithZone("")
	return len(c.config.Subnets) == 0 || slices.ContainsFunc(c.config.Subnets, func(p netip.Prefix) bool { return p.Contains(a) })
}

// admit replaces the admitted subnets, and ends the sessions that lie outside them.
func (c *core) admit(subnets []netip.Prefix) {
	c.config.Subnets = slices.Clone(subnets)
	for _, s := range c.byAddress {
		if !c.admits(s.peer.remote.Addr()) {
			c.reply(s, mqttsn.Packet{Type: mqttsn.Disconnect})
			c.lose(s, "its address is no longer admitted")
		}
	}
}

// collect runs the timers and fills batch with the packets that are due. It
// also returns when it should next be called, if no input comes before.
func (c *core) collect(batch []outgoing) ([]outgoing, time.Duration) {
	if c.now >= c.nextChores {
		c.doChores()
	}
	for len(c.timers) > 0 && c.timers[0].wakeAt <= c.now {
		c.runTimers(c.timers[0])
	}
	if c.now >= c.nextChecks {
		c.serveChecks()
	}
	for len(c.unblocked) > 0 {
		s := c.unblocked[0]
		c.unblocked = swapRemove(c.unblocked, 0)
		c.pump(s)
	}
	next := min(c.nextChores, c.nextChecks)
	// Taking turns at going first keeps one busy pacer from filling every batch.
	c.turn++
	for i := range c.pacers {
		p := c.pacers[(c.turn+uint(i))%uint(len(c.pacers))]
		for len(batch) < cap(batch) {
			d, ok := p.pop(c.now)
			if !ok {
				break
			}
			batch = c.depart(batch, p, &d)
		}
		next = min(next, p.due())
	}
	if len(c.timers) > 0 {
		next = min(next, c.timers[0].wakeAt)
	}
	if len(c.unblocked) > 0 {
		next = c.now
	}
	return batch, next
}

func (c *core) doChores() {
	c.nextChores, c.nextChecks = c.now+choreInterval, c.now
	c.forgetIdleTopics()
	c.publishLateWills()
	for at, g := range c.greetings {
		if c.now > g.expires {
			delete(c.greetings, at)
		}
	}
	for _, p := range c.pacers {
		for i := range p.lanes {
			if l := &p.lanes[i]; len(l.items) > 4*batchSize {
				l.shrink()
			}
		}
	}
}

// stats is cheap enough to call under the lock: the topics are copied in one piece.
func (c *core) stats(topics []TopicStats) Stats {
	stats := Stats{
		Clients:              len(c.listing.sessions),
		SubscriptionsVersion: c.listing.version,
		Topics:               append(topics, c.topics.stats...),
		Discards:             make(map[string]uint64, reasons),
		Checks:               CheckStats(c.checks.Stats()),
	}
	for why, name := range reasonNames {
		stats.Discards[name] = c.discards[why]
	}
	for _, l := range c.links {
		stats.Links = append(stats.Links, LinkStats{Name: l.Name, Classes: slices.Clone(l.stats)})
	}
	return stats
}
