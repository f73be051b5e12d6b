package gateway

import (
	"math"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/policy"
)

var checkTopicID, _ = mqttsn.ShortID(check.Topic)

// recovery is the part of the core that serves active checks.
type recovery struct {
	checks     *check.Server[*session]
	nextChecks time.Duration
	// budgets holds each link's allowance for recovery, as of the policy budgeted.
	budgets  map[*route.Link]*check.Link[*session]
	budgeted *route.Compiled
}

func newRecovery(origin time.Time) recovery {
	return recovery{checks: check.NewServer[*session](origin, check.Limits{}), budgets: map[*route.Link]*check.Link[*session]{}}
}

// budgetOf returns nil for a nil link.
func (c *core) budgetOf(link *route.Link) *check.Link[*session] {
	c.followBudgets()
	return c.budgets[link]
}

func (c *core) followBudgets() {
	if c.budgeted == c.Compiled {
		return
	}
	c.budgeted, c.nextChecks = c.Compiled, c.Now
	for l, budget := range c.budgets {
		if !slices.Contains(c.Links(), l) {
			budget.Close()
			delete(c.budgets, l)
		}
	}
	for _, l := range c.Links() {
		if c.budgets[l] == nil {
			c.budgets[l] = c.checks.NewLink()
		}
		c.budgets[l].SetBudget(l.Bandwidth, l.RecoveryBudget, l.Overhead)
	}
}

// openLedger answers a SUBSCRIBE to the reserved topic, by which a client asks
// to have its events numbered so that it can recover the lost ones.
func (c *core) openLedger(sub *subscription) {
	if s := sub.session; s.ledger == nil {
		s.ledger = c.checks.Open(s)
		s.ledger.SetLink(c.budgetOf(s.client.Link()))
	}
	sub.QoS = 0
	c.subAck(sub, mqttsn.Accepted)
}

func (c *core) closeLedger(s *session) {
	if s.ledger != nil {
		s.ledger.Close()
		s.resends.close()
		s.ledger, s.resends = nil, nil
	}
}

func (c *core) onCheck(s *session, request []byte) {
	switch {
	case s == nil || s.ledger == nil:
		c.Discard(route.Unexpected)
	case s.ledger.Check(request) != nil:
		c.Discard(route.Malformed)
	default:
		c.nextChecks = c.Now
		c.wake()
	}
}

func (c *core) serveChecks() {
	if c.followBudgets(); c.Now < c.nextChecks {
		return
	}
	c.nextChecks = never
	if next := c.checks.Serve(c.clock(), c.sendCheckMessage); !next.IsZero() {
		c.nextChecks = next.Sub(c.origin)
	}
}

// sendCheckMessage queues a recovered event, or the reply to a check.
func (c *core) sendCheckMessage(s *session, class int, body []byte) {
	if !s.listening() {
		c.Discard(route.Disconnected)
		return
	}
	p := mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{TopicKind: mqttsn.Short}, TopicID: checkTopicID, Data: body}
	if class == check.Control { // a reply must not overtake the events that it counts
		s.peer.queueControl(s.client.Link(), &p, c.markBehindEvents(s, len(body)))
	} else if data := s.peer.encode(&p); data != nil {
		item := sched.Item{Event: c.Stamp(&sched.Event{Message: message.Message{Payload: data}})}
		item.Tag = uint16(c.mark(s, int16(class), 1, len(body), true))
		s.resendQueue(class).Offer(item)
	}
}

// number returns the message id of a QoS 0 event that is leaving and is meant to arrive.
func (c *core) number(s *session, t *clientTopic, item *sched.Item) uint16 {
	if s.ledger == nil {
		return 0
	}
	if _, whole, listed := s.client.Flow(); s.client.Shedding() == policy.ShedByMeter && listed && whole.Keep < Levels {
		return 0 // a meter's drops cannot be told from losses
	}
	if item.Record == nil {
		item.Record = c.checks.Record(c.clock(), t.Topic.Name, item.Payload)
	}
	class := int(t.Treatment().Class)
	if t.Treatment().Adaptive {
		class = classOfWeight(t.Treatment().Weight)
	}
	return s.ledger.Number(item.Record.(*check.Event), class)
}

// Checks know an event's class, from 0 to 255. An adaptive event's is its weight, rounded down to a quarter of an octave.
func classOfWeight(weight float64) int {
	return min(max(128-int(math.Floor(4*math.Log2(weight))), 0), 255)
}
func weightOfClass(class int) float64 { return math.Exp2(float64(128-class) / 4) }

// resends holds a session's recovered events, which wait their turn in the class of their topic.
type resends struct {
	sched.Receiver
	session *session
	queues  map[sched.Treatment]*sched.Queue
}

func (s *session) resendQueue(class int) *sched.Queue {
	if s.resends == nil {
		s.resends = &resends{session: s, queues: map[sched.Treatment]*sched.Queue{}}
		s.resends.Init(&s.client.Node, sched.Limits{Events: check.Window, Bytes: maxHeldBytes})
	}
	r, t := s.resends, sched.Treatment{Adaptive: s.client.Adaptive(), Class: int16(class), Weight: weightOfClass(class), Delivery: sched.All}
	if r.queues[t] == nil {
		r.queues[t] = r.NewQueue(r, &t, false)
		r.queues[t].Move(&r.Node, false)
	}
	return r.queues[t]
}

// Send implements [sched.Owner].
func (r *resends) Send(q *sched.Queue) int {
	s := r.session
	if s.stall() {
		return 0
	}
	item := q.Take()
	s.checkWaking()
	return s.peer.emitEncoded(s.client.Link(), item.Payload, uint8(item.Tag))
}

// Lost implements [sched.Owner]. The client will ask again.
func (r *resends) Lost(*sched.Queue, sched.Item, sched.Loss) {
	r.session.core.Discard(route.ClientFull)
}

func (r *resends) close() {
	if r == nil {
		return
	}
	for _, q := range r.queues {
		q.Drain(nil, func(*sched.Item) bool { return true })
		q.Close()
	}
}
