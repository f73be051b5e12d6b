package api

import (
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
)

// An assignment travels over the subscriber's own narrow link, ahead of every
// class, and one new plan may change them all. So only news that a subscriber
// must act on goes at once. News of classes and rates takes turns, within a
// share of the link.
const (
	newsShare = 0.02
	// newsBurst is the time over which an unused share is saved up.
	newsBurst = 2 * time.Second
	// newsOverhead is the TCP/IP and Ethernet headers of one event, in bytes.
	newsOverhead = 80
)

// turns holds the time until which each link's share is spoken for.
type turns struct {
	mu   sync.Mutex
	busy map[string]time.Time
}

// take returns when size bytes may be sent over a link.
func (t *turns) take(now time.Time, link plan.LinkPlan, size int) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.busy == nil {
		t.busy = map[string]time.Time{}
	}
	turn := t.busy[link.Name]
	if earliest := now.Add(-newsBurst); turn.Before(earliest) {
		turn = earliest
	}
	t.busy[link.Name] = turn.Add(time.Duration(8 * float64(size+newsOverhead) / (newsShare * link.Bandwidth) * float64(time.Second)))
	return turn
}

// An assignmentFeed decides when one subscriber hears of its assignment.
type assignmentFeed struct {
	*call
	subscriber string
	sent       wire.Assignment
	sentBytes  int
	// sentFor is the intent behind sent. A newer one has had an answer of its
	// own, so sent no longer tells what the subscriber knows.
	sentFor *wire.Intent
	// turn is when the news that is waiting may go, or zero with none waiting.
	turn time.Time
}

func streamAssignments(c *call) (any, error) {
	feed := assignmentFeed{call: c, subscriber: c.parameter("subscriber")}
	if _, err := c.term.View().Assignment(feed.subscriber); err != nil {
		return nil, err
	}
	c.stream(feed.look)
	return written, nil
}

func (f *assignmentFeed) look(view *coordinator.View, s *stream) bool {
	a, err := f.assignment(view, f.subscriber)
	if err != nil {
		return false
	}
	posted := view.Posted(f.subscriber)
	if posted == f.sentFor && a.Gateway == f.sent.Gateway && a.ReportEvery == f.sent.ReportEvery && reflect.DeepEqual(a.Flows, f.sent.Flows) {
		settled := f.sent.Enforcement == wire.Pending && f.confirmed(view, a, confirmTimeout/10).Enforcement == wire.Enforced
		if !settled && coordinator.SameTreatment(a.Subscriptions, f.sent.Subscriptions) {
			return true
		}
		if wait := f.awaitTurn(view, a); wait > 0 {
			s.wake.Reset(min(wait, time.Until(s.wrote.Add(keepAliveEvery))))
			return true
		}
	}
	f.sent, f.sentFor, f.turn = f.confirmed(view, a, confirmTimeout/10), posted, time.Time{}
	f.sent.Subscriptions = slices.Clone(a.Subscriptions) // or it would keep the whole plan in memory
	f.sentBytes = s.send("assignment", f.sent)
	return true
}

// awaitTurn returns how long news must still wait.
func (f *assignmentFeed) awaitTurn(view *coordinator.View, a wire.Assignment) time.Duration {
	for _, link := range view.Plan.Links {
		if f.turn.IsZero() && len(a.Subscriptions) > 0 && link.Name == a.Subscriptions[0].Link {
			f.turn = f.server.turns.take(time.Now(), link, f.sentBytes)
		}
	}
	return time.Until(f.turn)
}
