package bridge

import (
	"cmp"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/bridge/spool"
	"github.com/priodex/priodex/internal/upstream/dial"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

const (
	defaultSpool = 1e9
	defaultProbe = 2 * time.Second
	// handshakeTimeout bounds TLS, and then the wait for CONNACK.
	handshakeTimeout = 10 * time.Second
)

// Config describes a bridge. The configuration file's documentation has the meanings and the defaults.
type Config struct {
	Name string
	// Brokers are tried in order. TLSFiles names the files of their TLS settings, so that a change shows.
	Brokers  []dial.Config
	TLSFiles [3]string
	ClientID string
	Probe    time.Duration
	Link     string
	Prefix   string
	Spool    int64
	Quota    Quota
	Out      []plan.Rule
	In       []string
}

// Quota is a metered plan. With no Bytes there is none, and with no Period it runs from a Day of each month.
type Quota struct {
	Bytes   int64
	Period  time.Duration
	Day     int
	Reserve *float64
}

// settings are a bridge's configuration, ready for use. Only the counts in its rules change.
type settings struct {
	Config
	probe   time.Duration
	targets []target
	// rules end with one for the backlog of topics that no rule matches any more.
	rules []*rule
	// ranked says that the rules differ in weight.
	ranked bool
}

// target is one URL. Older is the same broker in MQTT 3.1.1.
type target struct{ dialer, older *dial.Dialer }

type rule struct {
	plan.Rule
	worth policy.Worth
	class spool.Class
	// top is set for the highest weight, which has the reserves.
	top bool
	*ruleCounts
}

type ruleCounts struct{ sent, dropped uint64 }

func newSettings(c Config) (*settings, error) {
	s := &settings{Config: c, probe: cmp.Or(c.Probe, defaultProbe)}
	s.Spool = cmp.Or(c.Spool, defaultSpool)
	var err error
	for _, settings := range c.Brokers {
		// TCP repeats its first packet ever more slowly, so a fresh attempt finds a mended link sooner.
		settings.ConnectTimeout = min(max(s.probe*3/2, 2*time.Second), time.Minute)
		settings.Timeout = max(handshakeTimeout, 2*settings.ConnectTimeout)
		var t target
		if t.dialer, err = dial.New(settings); err != nil {
			return nil, err
		}
		if settings.Limits.Version == "" && len(c.In) == 0 {
			settings.Limits.Version = dial.Version311
			t.older, _ = dial.New(settings) // it passed just now
		}
		s.targets = append(s.targets, t)
	}
	lowest, highest := math.Inf(1), 0.0
	for _, r := range c.Out {
		worth, weight := policy.Worth{Utility: r.Utility, Deadline: r.Deadline, Delivery: r.Delivery, MaxRate: r.MaxRate}, r.Utility.Slope(0)
		if r.Deadline > 0 {
			worth.Delivery = cmp.Or(r.Delivery, plan.DeliverySample)
		}
		s.rules = append(s.rules, &rule{Rule: r, worth: worth, class: spool.Class{Weight: weight}, ruleCounts: new(ruleCounts)})
		lowest, highest = min(lowest, weight), max(highest, weight)
	}
	s.ranked = highest > lowest
	for _, r := range s.rules {
		r.top = s.ranked && r.class.Weight == highest
	}
	former := policy.Worth{Utility: plan.Utility{Weight: min(lowest, 1) / 2}, Delivery: plan.DeliveryAll}
	s.rules = append(s.rules, &rule{worth: former, ruleCounts: new(ruleCounts)})
	return s, nil
}

// ruleFor returns the first rule that matches, or else the last, whose Topic is empty.
func (s *settings) ruleFor(name string) *rule {
	return s.rules[slices.IndexFunc(s.rules, func(r *rule) bool { return r.Topic == "" || topic.Covers(r.Topic, name) })]
}

func (s *settings) fetches(name string) bool {
	return slices.ContainsFunc(s.In, func(filter string) bool { return topic.Covers(filter, name) })
}

// patience is for how long a link may give no sign of life.
func (s *settings) patience(roundTrip time.Duration) time.Duration {
	return max(min(2*s.probe, 2*time.Minute), time.Second, 6*roundTrip)
}

// connectsAs reports whether a connection made with other settings can go on under these.
func (s *settings) connectsAs(other *settings) bool {
	parts := func(s *settings) []any {
		brokers := slices.Clone(s.Brokers)
		for i := range brokers {
			brokers[i].TLS = nil
		}
		return []any{brokers, s.TLSFiles, s.ClientID, s.Probe, s.Prefix, s.In, s.Link}
	}
	return reflect.DeepEqual(parts(s), parts(other))
}
