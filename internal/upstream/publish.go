package upstream

import (
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

const (
	// One client may have half of what the others leave of these.
	maxQueued      = 1 << 15
	maxQueuedBytes = 32 << 20
	// maxQueuedSeconds bounds a client's backlog where the broker has a publish rate.
	maxQueuedSeconds = 10
)

// Publish queues an event and keeps its payload. Unless it returns an error, it
// calls done (if not nil) once, in the order of the calls with the same e.From: with
// nil when the broker has acknowledged the event, or for QoS 0 when it is on its way,
// and otherwise with an error, after which the broker may or may not have it.
// A QoS or a retain flag that the broker lacks is lowered or dropped.
func (b *Broker) Publish(e Event, done func(error)) error {
	if err := topic.CheckName(e.Topic); err != nil {
		return packet.Errorf(packet.TopicNameInvalid, "%v", err)
	}
	if e.QoS > 2 {
		return packet.Errorf(packet.QoSNotSupported, "there is no QoS %d", e.QoS)
	}
	err := b.publisher.queue.add(&publication{Event: e, done: done}, b.rules.limits.Load().PublishRate)
	if err == nil {
		signal(b.publisher.wake)
	}
	return err
}

// publication is a publish on its way. Once it is queued, only the publisher's goroutine uses it.
type publication struct {
	Event
	done   func(error)
	sender *sender

	// untried says that the broker has not been seen to take the like, and that a ping follows it.
	untried bool
	ping    uint64
	// passed is when that ping, or any later one, was answered.
	passed    time.Time
	firstSent time.Time
	id        uint16
	// received says that PUBREC has come.
	received bool
	inFlight bool

	// strikes counts the hang-ups that it may have caused.
	strikes int
	// These say what was taken from it to see whether the broker would take the rest.
	triesQoS1, triesUnretained bool

	finished bool
	err      error
}

func (p *publication) size() int {
	return len(p.Topic) + len(p.Payload) + packet.PropertiesSize(p.Properties)
}

// sender is one client's unfinished publications, in order.
type sender struct {
	name  string
	bytes int
	count int
	// The rest is the publisher goroutine's.
	items ring.Ring[*publication]
	// next is the index before which nothing waits to be sent.
	next      int
	untried   int // in flight
	holding   bool
	hasTurn   bool
	notBefore time.Time
}

// publishQueue is where Publish and the publisher's goroutine meet.
type publishQueue struct {
	mu           sync.Mutex
	open         bool
	count, bytes int // accepted and not yet completed
	senders      map[string]*sender
	added        []*publication
}

func (q *publishQueue) add(p *publication, rate int) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	s := q.senders[p.From]
	if s == nil {
		s = &sender{name: p.From}
	}
	switch size := p.size(); {
	case !q.open:
		return ErrOffline
	case s.count >= maxQueued-q.count, s.bytes+size > maxQueuedBytes-q.bytes, rate > 0 && s.count >= rate*maxQueuedSeconds:
		return ErrBusy
	default:
		q.count, q.bytes, s.count, s.bytes = q.count+1, q.bytes+size, s.count+1, s.bytes+size
	}
	if s.count == 1 {
		q.senders[p.From] = s
	}
	p.sender, q.added = s, append(q.added, p)
	return nil
}

// take returns what was added since the last call, and keeps spare for the next.
func (q *publishQueue) take(spare []*publication) (added []*publication) {
	clear(spare)
	q.mu.Lock()
	defer q.mu.Unlock()
	added, q.added = q.added, spare[:0]
	return added
}

func (q *publishQueue) remove(p *publication) {
	q.mu.Lock()
	defer q.mu.Unlock()
	s, size := p.sender, p.size()
	if q.count, q.bytes, s.count, s.bytes = q.count-1, q.bytes-size, s.count-1, s.bytes-size; s.count == 0 {
		delete(q.senders, s.name)
	}
}

func (q *publishQueue) setOpen(open bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.open = open
}

func (q *publishQueue) isOpen() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.open
}
