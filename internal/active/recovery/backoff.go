package recovery

import (
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/internal/active/check"
)

const (
	// leastMargin keeps scheduling noise on a fast network from counting as congestion.
	leastMargin = 20 * time.Millisecond
	// jitter is the standard deviation of a backoff, as a share of it.
	jitter = 1.0 / 3

	minTimeout = 500 * time.Millisecond
	maxTimeout = 10 * time.Second
)

// backoff is the extra wait that keeps clients from swamping a gateway
// (Bogoiavlenskaia, Korzun and Kulakov, "Random Backoff for Active Control of
// Information Updates in Smart Spaces", §IV).
type backoff struct {
	settings Settings
	random   *rand.Rand
	value    time.Duration

	// Response times: the least seen stands for the network's share.
	least, average, deviation time.Duration
	// What the gateway announced last.
	pace, bound time.Duration
	// What was in use when a reply last came promptly.
	calmInterval, worked time.Duration
}

// measure takes any reply, and reports whether it shows congestion.
func (b *backoff) measure(reply check.Reply, response time.Duration) (congested bool) {
	b.pace, b.bound = reply.Pace, reply.Bound
	if b.average == 0 {
		b.least, b.average, b.deviation = response, response, response/2
	}
	// The least drifts up, so that a route which became longer is not congestion for ever.
	b.least = min(response, b.least+(response-b.least)/32)
	limit := b.settings.Bound
	switch b.settings.Congestion {
	case Announced:
		limit = b.least + b.bound
	case Average:
		limit = b.average + max(4*b.deviation, leastMargin)
	}
	b.deviation += ((response - b.average).Abs() - b.deviation) / 4
	b.average += (response - b.average) / 8
	return reply.RetryAfter > 0 || response > limit
}

// timeout is how long a check may go unanswered.
func (b *backoff) timeout() time.Duration {
	return min(max(b.average+4*b.deviation+2*b.bound, minTimeout), maxTimeout)
}

func (b *backoff) calm(interval time.Duration) {
	if b.value > 0 {
		b.worked = b.value
	}
	b.value, b.calmInterval = 0, interval
}

// grow answers congestion, with the interval in use and any retry hint.
func (b *backoff) grow(interval, hint time.Duration) {
	next := b.value.Seconds() * b.settings.Beta
	if b.value == 0 {
		switch b.settings.Backoff {
		case Announced:
			next = b.pace.Seconds()
		case CalmInterval:
			next = (b.calmInterval - interval).Seconds()
		case LastBackoff:
			next = b.worked.Seconds()
		}
	}
	b.value = max(seconds(clamp(next, b.settings.BackoffMin.Seconds(), b.settings.BackoffMax.Seconds())), hint)
}

// draw returns the time to add to a wait. Clients that see one loss together
// would all check before any of them could learn of congestion, so even with no
// backoff in force each takes a random place within the announced pace.
func (b *backoff) draw() time.Duration {
	if b.settings.Backoff == Off {
		return 0
	}
	jittered := max(0, float64(b.value)*(1+jitter*b.random.NormFloat64()))
	return time.Duration(jittered + b.random.Float64()*float64(b.pace))
}
