package access

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Limits is the `limits` section of the configuration.
type Limits struct {
	// BodyBytes bounds a request's body.
	BodyBytes int `json:"body_bytes"`
	// Subscriptions bounds one intent, and TotalSubscriptions all of them together.
	Subscriptions      int `json:"subscriptions"`
	TotalSubscriptions int `json:"total_subscriptions"`
	Subscribers        int `json:"subscribers"`
	// Topics bounds the declared topics.
	Topics int `json:"topics"`
	// Connections bounds the open connections to the API.
	Connections int `json:"connections"`
	// RequestRate is in requests per second for one token at one address, and
	// RequestBurst is how many may come at once.
	RequestRate  int `json:"request_rate"`
	RequestBurst int `json:"request_burst"`
}

// DefaultLimits leave room for 10,000 subscribers that join from one address at once.
func DefaultLimits() Limits {
	return Limits{
		BodyBytes: 1 << 20, Subscriptions: 1000, TotalSubscriptions: 1_000_000, Subscribers: 100_000,
		Topics: 100_000, Connections: 50_000, RequestRate: 20_000, RequestBurst: 50_000,
	}
}

// Validate returns a plan.FieldError for each mistake.
func (l Limits) Validate() error {
	var found problems
	positive := func(key string, value int) {
		if value < 1 {
			found.add("limits."+key, "must be at least 1")
		}
	}
	positive("body_bytes", l.BodyBytes)
	positive("subscriptions", l.Subscriptions)
	positive("total_subscriptions", l.TotalSubscriptions)
	positive("subscribers", l.Subscribers)
	positive("topics", l.Topics)
	positive("connections", l.Connections)
	positive("request_rate", l.RequestRate)
	positive("request_burst", l.RequestBurst)
	return errors.Join(found...)
}

// callersPerGeneration bounds the limiter's table at twice this many entries.
const callersPerGeneration = 1 << 15

// limiter keeps a token bucket for each recent caller. When the table fills it
// forgets those that have been silent longest, so a busy caller stays limited
// and a new one is never turned away.
type limiter struct {
	rate, burst   int
	mu            sync.Mutex
	recent, older map[callerKey]*rate.Limiter
}

type callerKey struct {
	token   string
	address netip.Addr
}

// wait takes a turn and returns 0, or returns how long it is until the next one.
func (l *limiter) wait(key callerKey) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.recent[key]
	if bucket == nil {
		if bucket = l.older[key]; bucket == nil {
			bucket = rate.NewLimiter(rate.Limit(l.rate), l.burst)
		}
		if l.recent == nil || len(l.recent) == callersPerGeneration {
			l.older, l.recent = l.recent, map[callerKey]*rate.Limiter{}
		}
		l.recent[key] = bucket
	}
	if bucket.Allow() {
		return 0
	}
	return max(time.Second/time.Duration(l.rate), 1)
}
