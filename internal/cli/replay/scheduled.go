package replay

import (
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

const (
	// gatherFor is the longest that an MQTT session collects events for one TCP segment while more wait.
	gatherFor = 40 * time.Millisecond
	// drainFor is how long a backlog may take to leave after the trace has ended.
	drainFor = time.Hour
)

// zeros stands for every payload, of which only the length matters. Its pages are never touched.
var zeros [load.MaxSize]byte

// scheduled is the gateway's routing and scheduler, with a session that does no I/O.
type scheduled struct {
	*wire
	table  *route.Table
	client *route.Client
	// due is when the scheduler next has something to do, and flushAt when the gathered events leave.
	due, flushAt time.Duration
	// declared is false for a link that the file lacks. The connection's window then
	// sizes the writes, and a whole gatherFor stands for that.
	declared bool
	// gather is gatherFor, or an eighth of the tightest deadline so far.
	gather     time.Duration
	publishing *event
	gathered   []*event
	buffered   int
}

func newScheduled(p policy.Policy, session policy.Session, w *wire, declared bool) (*scheduled, error) {
	s := &scheduled{wire: w, declared: declared, table: route.New(route.Limits{Topics: 2 * MaxTopics}), due: never, flushAt: never, gather: gatherFor}
	compiled, err := route.Compile(p, s.table.Compiled)
	if err != nil {
		return nil, err
	}
	s.table.Apply(compiled)
	s.client = s.table.NewClient(session.ClientID, session.Transport, s, sched.Limits{Events: 10_000, Bytes: 64 << 20})
	s.client.Connect(session.Client)
	for _, asked := range session.Subscriptions {
		s.client.Subscribe(&route.Subscription{Filter: asked.Filter, QoS: byte(asked.QoS)})
	}
	return s, nil
}

// runUntil plays the scheduler's timers and the session's. The table's housekeeping waits for the next event.
func (s *scheduled) runUntil(now time.Duration) {
	for min(s.due, s.flushAt) <= now {
		if s.table.Now = max(s.table.Now, min(s.due, s.flushAt)); s.flushAt <= s.due {
			s.flush()
		} else {
			s.due = s.table.Scheduler.Dispatch()
		}
	}
	s.table.Now = now
	s.advance(now)
}

func (s *scheduled) publish(e *event) {
	s.runUntil(e.at)
	s.publishing = e
	s.table.Publish(&message.Message{Topic: e.topic.name, Payload: zeros[:min(e.size, len(zeros))], QoS: 2}, nil)
	s.due = s.table.Dispatch()
}

func (s *scheduled) finish(end time.Duration) {
	s.end = end
	s.runUntil(end + drainFor)
	s.advance(never)
}

// Open implements [route.Session].
func (s *scheduled) Open(stream *route.Stream) bool {
	if s.stream {
		stream.Overhead = int32(len(stream.Topic.Name) + 4)
	}
	return true
}

// Accept implements [route.Session].
func (s *scheduled) Accept(_ *route.Stream, item sched.Item) (bool, route.Reason) {
	if item.Record == nil {
		item.Record = s.publishing
	}
	return len(item.Payload) <= s.maxPayload, route.TooLarge
}

// Lane implements [route.Session].
func (s *scheduled) Lane(*route.Stream, bool) (*sched.Node, bool) { return &s.client.Node, false }

// Send implements [route.Session].
func (s *scheduled) Send(stream *route.Stream, q *sched.Queue) (bytes int) {
	if !s.stream && stream.State == nil { // an MQTT-SN client is first told the topic's id
		stream.State = true
		q.Move(s.Lane(stream, q.Reliable()))
		bytes = s.alone(len(stream.Topic.Name))
		s.use(bytes)
		return bytes
	}
	item := q.Take()
	stream.Sent(&item, 0)
	e := item.Record.(*event)
	if s.buffered > 0 {
		bytes = -s.alone(s.buffered)
	}
	s.gathered, s.buffered = append(s.gathered, e), s.buffered+s.content(e)
	bytes += s.alone(s.buffered)
	if deadline := stream.Treatment().Deadline; deadline > 0 {
		s.gather = min(s.gather, deadline/8)
	}
	if !s.stream || s.client.Idle() || s.buffered >= s.room*3/4 || s.declared && s.client.Transmission(s.buffered) >= s.gather*3/4 {
		s.flush()
	} else {
		s.flushAt = min(s.flushAt, s.table.Now+s.gather)
	}
	return max(1, bytes)
}

func (s *scheduled) flush() {
	arrives := s.use(s.alone(s.buffered))
	for _, e := range s.gathered {
		s.deliver(e, arrives)
	}
	s.gathered, s.buffered, s.flushAt = s.gathered[:0], 0, never
}

func (s *scheduled) use(bytes int) (arrives time.Duration) {
	if s.table.Now <= s.end {
		s.bytes += float64(bytes)
	}
	return s.send(s.table.Now, float64(bytes))
}

// Forget implements [route.Session].
func (*scheduled) Forget(*route.Stream) {}

// Dropped implements [route.Session].
func (*scheduled) Dropped(*route.Stream, sched.Item) {}

// Placed implements [route.Session].
func (*scheduled) Placed() {}
