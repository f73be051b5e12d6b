package client

import (
	"slices"
	"sync"
)

const maxQueuedBytes = 16 << 20

// inbox carries messages and states to the callbacks, so that a slow one delays
// no acknowledgement or ping. Its goroutine lives only while there is work.
type inbox struct {
	onMessage func(Message)
	onState   func(State, error)
	limit     int
	done      chan struct{}

	mu              sync.Mutex
	queue           []notice
	next            int // in queue
	bytes           int
	running, closed bool
}

// notice is a change of state if its message has no topic.
type notice struct {
	message Message
	state   State
	err     error
}

func newInbox(config Config) *inbox {
	return &inbox{onMessage: config.OnMessage, onState: config.OnState, limit: config.QueueLength, done: make(chan struct{})}
}

func (b *inbox) addMessage(m Message) (fits bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.queue)-b.next >= b.limit || b.bytes+len(m.Payload) > maxQueuedBytes {
		return false
	}
	if b.onMessage != nil {
		b.bytes += len(m.Payload)
		b.add(notice{message: m})
	}
	return true
}

func (b *inbox) addState(state State, err error) {
	if b.onState == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	// Beyond the limit there are only states. A stuck callback gets the latest two.
	if last := len(b.queue) - 1; last-b.next > b.limit {
		b.queue[last-1], b.queue = b.queue[last], b.queue[:last]
	}
	b.add(notice{state: state, err: err})
}

func (b *inbox) add(n notice) {
	if b.next > len(b.queue)/2 {
		b.queue, b.next = slices.Delete(b.queue, 0, b.next), 0
	}
	b.queue = append(b.queue, n)
	if !b.running {
		b.running = true
		go b.run()
	}
}

func (b *inbox) run() {
	for {
		n, ok := b.take()
		switch {
		case !ok:
			return
		case n.message.Topic != "":
			b.onMessage(n.message)
		default:
			b.onState(n.state, n.err)
		}
	}
}

func (b *inbox) take() (n notice, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == len(b.queue) {
		if b.running = false; b.closed {
			close(b.done)
		}
		return n, false
	}
	n, b.queue[b.next] = b.queue[b.next], notice{}
	b.next, b.bytes = b.next+1, b.bytes-len(n.message.Payload)
	return n, true
}

func (b *inbox) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed = true; !b.running {
		close(b.done)
	}
}
