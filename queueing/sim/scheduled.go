package sim

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/sched"
)

// scheduled runs the links on the gateway's own scheduler.
type scheduled struct {
	*simulation
	scheduler *sched.Scheduler
	due       time.Duration
	topics    []topicQueue // by stream
	// zeros stands for every payload, of which only the length matters.
	zeros []byte
}

// topicQueue is one stream's queue in the scheduler.
type topicQueue struct {
	*scheduled
	*stream
	queue *sched.Queue
	// perSecond is the bytes that its own link sends in a second. The others are sums over its path.
	perSecond, secondsPerByte, delay float64
	overhead                         int
	// outdated is when the first event after the last one sent was published, or NaN. arrived is when that one arrived.
	outdated, arrived float64
}

// The limits for a receiver are the gateway's defaults.
var receiverLimits = sched.Limits{Events: 10_000, Bytes: 16 << 20}

// errTooLong ends a run before the scheduler's clock, which counts nanoseconds, overflows.
var errTooLong = errors.New("the events are so rare that the run would last over 100 years; simulate fewer")

const longestRun = 100 * 365 * 24 * 3600

func (n *Network) needsScheduler() bool {
	return n.Adaptive || slices.ContainsFunc(n.Links, func(l Link) bool { return l.Parent != nil }) ||
		slices.ContainsFunc(n.Subscriptions, func(s Subscription) bool { return s.Latest || s.MaxRate > 0 })
}

func duration(seconds float64) time.Duration { return time.Duration(min(seconds, longestRun) * 1e9) }

func newScheduled(s *simulation) *scheduled {
	run := &scheduled{simulation: s, scheduler: sched.New(), due: sched.Never, topics: make([]topicQueue, len(s.streams))}
	nodes := make([]*sched.Node, len(s.Links))
	for i, l := range s.Links {
		nodes[i] = run.scheduler.Root().NewChild()
		nodes[i].SetRate(sched.Rate{Bandwidth: l.Bandwidth * (1 - l.Headroom), Paced: true, Delay: duration(l.Delay)})
		nodes[i].SetBuffer(l.Buffer)
	}
	for i, parent := range s.meters.parents {
		if parent >= 0 {
			nodes[i].SetParent(nodes[parent])
		}
	}
	receivers := map[int]*sched.Receiver{}
	for i := range s.streams {
		st := &s.streams[i]
		to := &s.Subscriptions[st.subscription]
		if receivers[to.Receiver] == nil {
			receivers[to.Receiver] = new(sched.Receiver)
			receivers[to.Receiver].Init(nodes[to.Link], receiverLimits)
		}
		t := &run.topics[i]
		*t = topicQueue{scheduled: run, stream: st, perSecond: s.Links[to.Link].Bandwidth / 8, outdated: math.NaN()}
		t.overhead = int(math.Round(st.fixed * t.perSecond))
		for link := to.Link; link >= 0; link = s.meters.parents[link] {
			t.secondsPerByte, t.delay = t.secondsPerByte+8/s.Links[link].Bandwidth, t.delay+s.Links[link].Delay
		}
		t.queue = receivers[to.Receiver].NewQueue(t, s.treatment(to, t.overhead, st.limited), false)
		t.queue.Move(&receivers[to.Receiver].Node, false)
	}
	return run
}

func (n *Network) treatment(s *Subscription, overhead int, limited bool) *sched.Treatment {
	t := &sched.Treatment{
		Adaptive: n.Adaptive, Weight: s.Weight, Curve: s.Curve, Floor: s.Floor,
		Class: int16(s.Class), Keep: sched.Levels, Overhead: int32(overhead), Delivery: sched.Sample,
	}
	if n.Adaptive {
		t.Deadline = duration(s.Deadline)
	}
	if limited && !n.Adaptive {
		t.Interval = duration(1 / (s.MaxRate * s.Keep))
	} else if s.MaxRate > 0 {
		t.Interval = duration(1 / s.MaxRate)
	}
	if s.Latest {
		t.Delivery = sched.Latest
	} else if s.All {
		t.Delivery = sched.All
	}
	return t
}

// advance sends all whose turn has come by now.
func (s *scheduled) advance() {
	now := duration(s.now)
	for s.due <= now {
		s.scheduler.Now = s.due
		s.due = s.scheduler.Dispatch()
	}
	s.scheduler.Now = now
}

func (s *scheduled) offer(index int32, born, size float64) {
	t := &s.topics[index]
	s.advance()
	payload := int(math.Round(size * t.varying * t.perSecond))
	s.meters.offer(t.subscription, float64(payload+t.overhead)/t.perSecond)
	if math.IsNaN(t.outdated) {
		t.outdated = born
	}
	if !s.Adaptive && !t.limited && !s.keeps(t.stream) {
		s.meters.shed(t.subscription)
		return
	}
	if payload > len(s.zeros) {
		s.zeros = make([]byte, 2*payload)
	}
	event := &sched.Event{Record: born}
	event.Payload = s.zeros[:payload]
	t.queue.Offer(sched.Item{Event: s.scheduler.Stamp(event)})
	s.due = s.scheduler.Dispatch()
}

// Send delivers the queue's first event, after it has crossed each link of its path in turn.
func (t *topicQueue) Send(q *sched.Queue) (bytes int) {
	item := q.Take()
	bytes = max(1, len(item.Payload)+t.overhead)
	now := t.scheduler.Now
	t.meters.keep(t.subscription, float64(bytes)/t.perSecond)
	live := &t.meters.live[t.subscription]
	live.waited += (now - item.At).Seconds()
	if t.loss > 0 && t.random.Float64() < t.loss {
		t.meters.lose(t.subscription)
		return bytes
	}
	arrives := now.Seconds() + float64(bytes)*t.secondsPerByte + t.delay
	t.meters.deliver(t.subscription, arrives-item.Record.(float64))
	if !math.IsNaN(t.outdated) {
		age, hidden := arrives-t.outdated, max(0, t.arrived-t.outdated)
		live.stale += max(0, age*age-hidden*hidden) / 2
	}
	t.outdated, t.arrived = math.NaN(), arrives
	return bytes
}

// Lost counts an event that the scheduler gave up.
func (t *topicQueue) Lost(_ *sched.Queue, item sched.Item, why sched.Loss) {
	t.meters.live[t.subscription].waited += (t.scheduler.Now - item.At).Seconds()
	if why == sched.BufferFull {
		t.meters.lose(t.subscription)
	} else {
		t.meters.shed(t.subscription)
	}
}
