package coordinator

import (
	"net/netip"
	"sync"
	"time"

	"github.com/priodex/priodex/policy"
)

// recentStep is how often a baseline is taken. Recent figures span one to two steps.
const recentStep = 5 * time.Second

// A snapshot is each gateway's counters at one moment.
type snapshot struct {
	at    time.Time
	stats map[string]policy.Stats
}

// recent is what the gateways counted in the last seconds.
type recent struct {
	seconds       float64
	topics        map[string]policy.TopicStats
	subscriptions map[subscriptionKey]policy.Counts
}

type subscriptionKey struct {
	transport policy.Transport
	client    netip.AddrPort
	filter    string
}

// recorder keeps the two baselines.
type recorder struct {
	older, newer snapshot
	// recent does its work for the first reader, outside the loop.
	recent func() *recent
}

func (r *recorder) record(now time.Time, peers map[string]*peer) {
	latest := snapshot{now, map[string]policy.Stats{}}
	for name, p := range peers {
		if now.Sub(p.heard) < silentAfter {
			latest.stats[name] = p.stats
		}
	}
	if r.newer.at.IsZero() {
		r.older, r.newer = latest, latest
	} else if now.Sub(r.newer.at) >= recentStep {
		r.older, r.newer = r.newer, latest
	}
	baseline := r.older
	r.recent = sync.OnceValue(func() *recent { return latest.since(baseline) })
}

func (s snapshot) since(baseline snapshot) *recent {
	r := &recent{seconds: s.at.Sub(baseline.at).Seconds(), topics: map[string]policy.TopicStats{}, subscriptions: map[subscriptionKey]policy.Counts{}}
	for name, stats := range s.stats {
		before, known := baseline.stats[name]
		if !known { // its counters may be hours old
			before = stats
		}
		r.addTopics(before.Topics, stats.Topics)
		r.addSubscriptions(before.Subscriptions, stats.Subscriptions)
	}
	return r
}

func (r *recent) addTopics(before, after []policy.TopicStats) {
	old := make(map[string]*policy.TopicStats, len(before))
	for i := range before {
		old[before[i].Name] = &before[i]
	}
	for _, t := range after {
		if t.Events == 0 { // it has only been subscribed to
			continue
		}
		if was := old[t.Name]; was != nil && was.Events <= t.Events && was.Offered <= t.Offered && was.SentBytes <= t.SentBytes { // else it restarted
			t.Events, t.Offered, t.Sent, t.SentBytes = t.Events-was.Events, t.Offered-was.Offered, t.Sent-was.Sent, t.SentBytes-was.SentBytes
			t.GivenUp -= min(t.GivenUp, was.GivenUp)
		}
		sum := r.topics[t.Name]
		// Gateways on one broker see the same publications, and send copies of their own.
		r.topics[t.Name] = policy.TopicStats{
			Events: max(sum.Events, t.Events), Offered: sum.Offered + t.Offered, Sent: sum.Sent + t.Sent,
			GivenUp: sum.GivenUp + t.GivenUp, SentBytes: sum.SentBytes + t.SentBytes,
		}
	}
}

func (r *recent) addSubscriptions(before, after []policy.SubscriptionStats) {
	old := make(map[subscriptionKey]policy.Counts, len(before))
	for _, s := range before {
		old[subscriptionKey{s.Transport, s.Client, s.Filter}] = s.Counts
	}
	for _, s := range after {
		key, now := subscriptionKey{s.Transport, s.Client, s.Filter}, s.Counts
		if was := old[key]; was.Offered <= now.Offered && was.Sent <= now.Sent && was.Shed <= now.Shed && was.Expired <= now.Expired && was.Replaced <= now.Replaced {
			now = policy.Counts{
				Offered: now.Offered - was.Offered, Sent: now.Sent - was.Sent,
				Replaced: now.Replaced - was.Replaced, Expired: now.Expired - was.Expired, Shed: now.Shed - was.Shed,
			}
		}
		r.subscriptions[key] = now
	}
}

// Measured is what the gateways did with some events in the last 5 to 10 seconds. Rates are in events per second.
type Measured struct {
	Rate float64 `json:"rate"`
	// SuccessRate is the share that was sent, less the link's loss where the link is known.
	SuccessRate  float64 `json:"success_rate"`
	ReplacedRate float64 `json:"replaced_rate,omitempty"`
	ExpiredRate  float64 `json:"expired_rate,omitempty"`
	ShedRate     float64 `json:"shed_rate,omitempty"`
	// AllClients marks the part of a wildcard that is counted by topic, over all who subscribe to it.
	AllClients bool `json:"all_clients,omitempty"`
}

// measured is nil if nothing was offered.
func (r *recent) measured(c policy.Counts, loss float64) *Measured {
	if c.Offered == 0 || r.seconds <= 0 {
		return nil
	}
	return &Measured{
		Rate: float64(c.Offered) / r.seconds, SuccessRate: sentShare(c) * (1 - loss),
		ReplacedRate: float64(c.Replaced) / r.seconds, ExpiredRate: float64(c.Expired) / r.seconds, ShedRate: float64(c.Shed) / r.seconds,
	}
}

// sentShare leaves out the few events that happen to be waiting, so that an
// alarm in its queue does not read as lost. A backlog beyond that counts as not sent.
func sentShare(c policy.Counts) float64 {
	const few, part = 2, 0.05
	decided := max(float64(c.Sent+c.Replaced+c.Expired+c.Shed), (1-part)*float64(c.Offered)-few)
	if decided <= 0 {
		return 0
	}
	return float64(c.Sent) / decided
}

func countsOfTopic(t policy.TopicStats) policy.Counts {
	return policy.Counts{Offered: t.Offered, Sent: t.Sent, Shed: t.GivenUp}
}
