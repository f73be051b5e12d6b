package estimate

import (
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// receptions knows what each reporting subscriber should have received. Where
// the gateway chooses the events, that is what it says it sent. Where tickets
// do, it is the events counted on the subscriber's filters, less what the plan sheds.
type receptions struct {
	outcomes  map[string][]plan.Outcome
	reporters map[string]*reporter
	// subscribers names the holder of each port that has a subscription whose events the gateway chooses.
	subscribers map[netip.AddrPort]string
}

type reporter struct {
	reported time.Time
	accounts map[string]*account
}

// account is one subscription's dues since its last report.
type account struct {
	outcome *plan.Outcome
	stream  *stream
	// owed is the events that were due when the stream's count was mark.
	owed, mark float64
	// sent is the gateways' count as of the time counted, and lastSent each connection's own.
	sent     float64
	counted  time.Time
	lastSent map[netip.AddrPort]uint64
}

func (a *account) settle(now time.Time) {
	if a.lastSent != nil {
		// The count is carried forward at the planned rate, as a stream's is.
		sent := a.sent + a.outcome.Rate*(1-a.outcome.DropRate)*min(now.Sub(a.counted), handover).Seconds()
		a.owed, a.mark = a.owed+sent-a.mark, sent
		return
	}
	events := a.stream.eventsAt(now)
	a.owed += (events - a.mark) * (1 - a.outcome.DropRate)
	a.mark = events
}

// count takes a gateway's counts of what it sent.
func (a *receptions) count(now time.Time, counts []policy.SubscriptionStats) {
	if len(a.reporters) == 0 {
		return
	}
	for _, s := range counts {
		r := a.reporters[a.subscribers[s.Client]]
		if r == nil || r.accounts[s.Filter] == nil || s.Transport != policy.MQTTSN {
			continue
		}
		own := r.accounts[s.Filter]
		if own.lastSent == nil {
			own.settle(now)
			own.mark, own.lastSent = 0, map[netip.AddrPort]uint64{}
		}
		if last, known := own.lastSent[s.Client]; known && last <= s.Sent {
			own.sent += float64(s.Sent - last)
		}
		own.lastSent[s.Client], own.counted = s.Sent, now
	}
}

func (a *receptions) planned(now time.Time, state plan.State, p *plan.Plan, streams map[string]*stream) {
	a.subscribers = map[netip.AddrPort]string{}
	beyondTickets := func(s plan.Subscription) bool {
		return state.Policy.Drop == plan.DropAdaptive || s.Delivery != "" || s.MaxRate > 0
	}
	for _, s := range state.Subscribers {
		if slices.ContainsFunc(s.Subscriptions, beyondTickets) {
			for _, port := range s.Ports {
				a.subscribers[netip.AddrPortFrom(s.Address, port)] = s.ID
			}
		}
	}
	a.outcomes = make(map[string][]plan.Outcome, len(a.outcomes))
	for rest := p.Subscriptions; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Subscriber == rest[0].Subscriber {
			n++
		}
		a.outcomes[rest[0].Subscriber], rest = rest[:n], rest[n:]
	}
	for id, r := range a.reporters {
		if !r.carryOver(now, a.outcomes[id], streams) {
			delete(a.reporters, id)
		}
	}
}

// carryOver moves the accounts to a new plan, unless the subscriptions have changed.
func (r *reporter) carryOver(now time.Time, outcomes []plan.Outcome, streams map[string]*stream) bool {
	if len(outcomes) != len(r.accounts) {
		return false
	}
	for i := range outcomes {
		a, known := r.accounts[outcomes[i].Topic]
		if !known || a != nil && a.stream != streams[outcomes[i].Topic] {
			return false
		}
		if a != nil {
			a.settle(now)
			a.outcome = &outcomes[i]
		}
	}
	return true
}

// newReporter opens the accounts. A filter that overlaps another gets a nil
// one, since an event that matches both is delivered only once.
func newReporter(now time.Time, outcomes []plan.Outcome, streams map[string]*stream) *reporter {
	r := &reporter{reported: now, accounts: make(map[string]*account, len(outcomes))}
	for i := range outcomes {
		s := streams[outcomes[i].Topic]
		r.accounts[s.filter] = &account{outcome: &outcomes[i], stream: s, mark: s.eventsAt(now)}
	}
	for filter := range r.accounts {
		if !topic.HasWildcard(filter) {
			continue
		}
		for other := range r.accounts {
			if other != filter && topic.Covers(filter, other) {
				r.accounts[filter], r.accounts[other] = nil, nil
			}
		}
	}
	return r
}

// Report takes what a subscriber says that it received. Its first report only
// starts the count.
func (e *Estimator) Report(now time.Time, subscriber string, report wire.Report) {
	r := e.receptions.reporters[subscriber]
	if r == nil {
		if outcomes := e.receptions.outcomes[subscriber]; outcomes != nil {
			e.receptions.reporters[subscriber] = newReporter(now, outcomes, e.traffic.streams)
		}
		return
	}
	began := r.reported
	r.reported = now
	// Reports are delayed unevenly, and some are lost.
	seconds := time.Duration(report.Interval).Seconds()
	covered := seconds / now.Sub(began).Seconds()
	dues := make(map[string]float64, len(r.accounts))
	for filter, a := range r.accounts {
		if a != nil {
			a.settle(now)
			dues[filter], a.owed = a.owed*covered, 0
		}
	}
	if !(covered > 0.5 && covered < 2) {
		return
	}
	var link *capacity
	bits := 0.0
	for _, got := range report.Subscriptions {
		due, known := dues[got.Topic]
		if !known {
			continue
		}
		delete(dues, got.Topic)
		outcome := r.accounts[got.Topic].outcome
		// Retries hide the losses of QoS 1 and 2.
		if link = e.linkNamed[outcome.Link]; link != nil && outcome.QoS == 0 && outcome.Rate > 0 {
			link.hear(began, outcome.Priority, due, got)
			bits += due * outcome.BitRate / outcome.Rate
		}
	}
	if link != nil && link.round.accepts(began) {
		o := link.round.reporters[subscriber]
		link.round.reporters[subscriber] = owing{o.bits + bits, o.seconds + seconds}
	}
}
