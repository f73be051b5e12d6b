package upstream

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"

	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

const (
	flushTime = time.Second
	// outageGrace is how long publishes wait for a new connection before they fail.
	outageGrace = 2 * time.Second
)

// publisher sends events to the broker. Clients take turns, and each one's stay in order.
type publisher struct {
	*rules
	queue publishQueue
	wake  chan struct{}
	links chan *link

	link    *link // nil between connections
	keeper  role  // of the last link, which tells its client id
	lost    time.Time
	pinger  pinger
	limiter *rate.Limiter
	out     []byte
	outPing int
	added   []*publication

	senders map[*sender]bool
	// turns holds the senders that may have something to send.
	turns ring.Ring[*sender]
	// unsettled holds, in the order sent, the publications that a hang-up could have taken with it.
	unsettled ring.Ring[*publication]
	// byID holds those that await an acknowledgement, or will again on the next connection.
	byID   map[uint16]*publication
	lastID uint16
	flying [3]int // by QoS
	// alone is the suspect that has the connection to itself.
	alone *publication
	tried tried
	// probation holds, for each client that made the broker hang up, when it last did.
	probation map[string]time.Time
}

func newPublisher(r *rules) *publisher {
	p := &publisher{
		rules: r, wake: make(chan struct{}, 1), links: make(chan *link), senders: map[*sender]bool{},
		byID: map[uint16]*publication{}, probation: map[string]time.Time{},
		lastID: rand.N[uint16](lastPublishID), // an inherited session may still hold an earlier process's
	}
	p.queue.senders = map[string]*sender{}
	return p
}

func (p *publisher) run(ctx context.Context) {
	defer p.failAll()
	ticker, pace := time.NewTicker(tickFor(p.timeout)), time.NewTimer(time.Hour)
	defer ticker.Stop()
	defer pace.Stop()
	stopping, flushed := ctx.Done(), (<-chan time.Time)(nil)
	for {
		var answers <-chan packet.Packet
		var drained <-chan struct{}
		links := p.links
		if p.takeAdded(); p.link != nil {
			if wait := p.sendWhatFits(time.Now()); wait > 0 {
				pace.Reset(wait)
			}
			answers, drained, links = p.link.answers, p.link.drained, nil
		}
		if stopping == nil && len(p.senders) == 0 {
			return
		}
		select {
		case <-stopping:
			stopping, flushed = nil, time.After(flushTime)
			p.queue.setOpen(false)
		case <-flushed:
			return
		case <-p.wake:
		case <-pace.C:
		case now := <-ticker.C:
			p.tick(now)
		case l := <-links:
			p.attach(l)
			p.queue.setOpen(stopping != nil)
		case answer := <-answers:
			p.receive(answer)
			p.receiveRest()
		case <-drained:
			p.receiveRest()
			p.detach()
		}
	}
}

func (p *publisher) takeAdded() {
	p.added = p.queue.take(p.added)
	for _, item := range p.added {
		item.sender.items.Push(item)
		p.senders[item.sender] = true
		p.giveTurn(item.sender)
	}
}

func (p *publisher) giveTurn(s *sender) {
	if !s.hasTurn && s.next < s.items.Len() {
		s.hasTurn = true
		p.turns.Push(s)
	}
}

func (p *publisher) attach(l *link) {
	p.link, p.pinger = l, pinger{}
	if perSecond := rate.Limit(l.Limits.PublishRate); perSecond > 0 && p.limiter == nil {
		// No second, wherever it starts, may hold more than the rate, even if the network bunches some.
		p.limiter = rate.NewLimiter(perSecond*0.9, max(1, int(perSecond)/20))
	}
	if sameID := p.keeper == l.keeper; !sameID || l.session == sessionLost {
		p.keeper = l.keeper
		for id, item := range p.byID {
			item.id, item.received = 0, false
			delete(p.byID, id)
		}
	}
}

func (p *publisher) detach() {
	l := p.link
	p.link, p.lost = nil, time.Now()
	p.takeBack(l)
	if errors.Is(context.Cause(l.alive), errSilent) {
		p.failAll()
	}
}

func (p *publisher) tick(now time.Time) {
	if p.link == nil {
		if now.Sub(p.lost) > min(outageGrace, p.timeout) {
			p.failAll()
		}
		return
	}
	overdue := p.giveUpOnIgnored(now)
	if p.link.keeper == publishing && p.pinger.tick(p.link, now, p.timeout) || overdue && !p.pinger.waiting() {
		p.ping(now)
	}
	for s := range p.senders {
		p.giveTurn(s) // its pause may be over
	}
}

func (p *publisher) failAll() {
	p.queue.setOpen(false)
	p.takeAdded()
	for s := range p.senders {
		for s.items.Len() > 0 {
			p.finish(*s.items.At(0), ErrOffline)
		}
	}
	p.unsettled, p.alone = ring.Ring[*publication]{}, nil
}

// land takes a publication out of flight.
func (p *publisher) land(item *publication) {
	if !item.inFlight {
		return
	}
	item.inFlight = false
	if p.flying[item.QoS]--; item.untried {
		item.sender.untried--
		item.sender.holding = item.sender.holding && item.QoS < 2
	}
	if p.alone == item {
		p.alone = nil
	}
	p.giveTurn(item.sender)
}

// finish ends a publication, and reports those of its sender that have ended, in order.
func (p *publisher) finish(item *publication, err error) {
	p.land(item)
	if item.id != 0 {
		delete(p.byID, item.id)
	}
	item.finished, item.err, item.id = true, err, 0
	s := item.sender
	for s.items.Len() > 0 && (*s.items.At(0)).finished {
		first := s.items.Pop()
		s.next = max(s.next-1, 0)
		if p.queue.remove(first); first.done != nil {
			first.done(first.err)
		}
		first.Payload, first.done = nil, nil // unsettled may hold it for a while
	}
	if s.items.Len() == 0 {
		delete(p.senders, s)
	}
}
