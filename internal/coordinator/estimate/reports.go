package estimate

import (
	"time"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/plan"
)

// receptions knows what each reporting subscriber should have received: the
// events that the gateways counted on its filters, less what the plan sheds.
type receptions struct {
	outcomes  map[string][]plan.Outcome
	reporters map[string]*reporter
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
}

func (a *account) settle(now time.Time) {
	events := a.stream.eventsAt(now)
	a.owed += (events - a.mark) * (1 - a.outcome.DropRate)
	a.mark = events
}

func (a *receptions) planned(now time.Time, p *plan.Plan, streams map[string]*stream) {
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
