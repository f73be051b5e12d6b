package check

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/internal/base/ring"
)

// Limits bound what active checks cost a gateway. Zero fields take the defaults.
type Limits struct {
	// HistoryAge is how long an event can be recovered: 60 s.
	HistoryAge time.Duration
	// TopicEvents bounds the history of one topic: 8,192 events.
	TopicEvents int
	// HistoryBytes bounds the history of all topics: 32 MiB.
	HistoryBytes int
	// Unacknowledged bounds the numbers outstanding among all clients: 1,048,576.
	Unacknowledged int
	// Queue is how many checks may wait: 512.
	Queue int
	// Rate is how many checks are answered in a second: 2,000.
	Rate int
}

// Stats holds counters that only grow.
type Stats struct {
	// Checks counts the requests that came, and Refused those that found the queue full.
	Checks  uint64 `json:"checks"`
	Refused uint64 `json:"refused"`
	// Resent counts the events sent again. Lookups counts each event once, however many asked for it.
	Resent  uint64 `json:"resent"`
	Lookups uint64 `json:"lookups"`
	// Unnumbered counts the events that could not be recovered because their client was too far behind.
	Unnumbered uint64 `json:"unnumbered"`
}

// Server is the gateway's side of the protocol, for clients known by a C. A
// server and its ledgers and links are for one goroutine at a time.
type Server[C any] struct {
	limits  Limits
	history history
	stats   Stats
	// start is the origin of the server's clock, and now its latest reading.
	start time.Time
	now   time.Duration

	requests ring.Ring[*Ledger[C]]
	nextTurn time.Duration
	// links holds false for a closed link.
	links map[*Link[C]]bool
	wide  *Link[C]

	clients, entries int
	scans            uint64
	buffer           []byte
}

// NewServer returns a server whose clock starts now.
func NewServer[C any](now time.Time, limits Limits) *Server[C] {
	limits = Limits{
		HistoryAge:     cmp.Or(limits.HistoryAge, time.Minute),
		TopicEvents:    cmp.Or(limits.TopicEvents, 8192),
		HistoryBytes:   cmp.Or(limits.HistoryBytes, 32<<20),
		Unacknowledged: cmp.Or(limits.Unacknowledged, 1<<20),
		Queue:          cmp.Or(limits.Queue, 512),
		Rate:           cmp.Or(limits.Rate, 2000),
	}
	s := &Server[C]{
		limits:  limits,
		history: history{limits: limits, topics: map[string]*topicHistory{}},
		start:   now,
		links:   map[*Link[C]]bool{},
	}
	s.wide = s.NewLink()
	return s
}

// NewLink adds a link, which is as good as unlimited until it gets a budget.
func (s *Server[C]) NewLink() *Link[C] {
	link := &Link[C]{server: s, budget: wideBudget, overhead: wideOverhead}
	s.links[link] = true
	return link
}

// Open starts numbering for a client that has subscribed to [Topic].
func (s *Server[C]) Open(client C) *Ledger[C] {
	s.clients++
	s.wide.clients++
	return &Ledger[C]{server: s, client: client, link: s.wide, epoch: 1 + rand.Uint32N(1<<32-1)}
}

// Record copies an event into the history. Call it once for an event that goes
// to any client with a ledger, and pass the result to each [Ledger.Number].
func (s *Server[C]) Record(now time.Time, topic string, payload []byte) *Event {
	return s.history.add(now, topic, payload)
}

// Check takes the payload of a client's PUBLISH on [Topic]. [Server.Serve] answers it.
func (l *Ledger[C]) Check(payload []byte) error {
	message, _ := Decode(payload)
	request, ok := message.(Request)
	if !ok {
		return ErrMalformed
	}
	s := l.server
	s.stats.Checks++
	switch {
	case l.requestQueued:
		l.request = request
	case s.requests.Len() >= s.limits.Queue:
		s.stats.Refused++
		l.queueReply(Reply{ID: request.ID, RetryAfter: max(s.drainTime(), s.pace())})
	default:
		l.request, l.requestQueued = request, true
		s.requests.Push(l)
	}
	return nil
}

// Serve answers the checks whose turn has come, and sends what the links'
// budgets allow. Each message is the payload of a QoS 0 PUBLISH on [Topic], and
// is valid only until send returns. Call Serve after [Ledger.Check], and again at the
// time that it returns, which is zero when nothing waits. An occasional call
// beyond those frees an idle history.
func (s *Server[C]) Serve(now time.Time, send func(client C, class int, message []byte)) time.Time {
	s.now = now.Sub(s.start)
	s.history.expire(now)
	for s.requests.Len() > 0 && s.nextTurn <= s.now {
		s.nextTurn = max(s.nextTurn, s.now-slack) + s.turn()
		ledger := s.requests.Pop()
		ledger.requestQueued = false
		if !ledger.closed {
			ledger.answer(s.now)
		}
	}
	next, waiting := s.nextTurn, s.requests.Len() > 0
	for link, open := range s.links {
		switch more := link.drain(send); {
		case more && (!waiting || link.paidUntil < next):
			next, waiting = link.paidUntil, true
		case !more && !open && link.clients == 0:
			delete(s.links, link)
		}
	}
	if !waiting {
		return time.Time{}
	}
	return s.start.Add(next)
}

// Stats returns the counters.
func (s *Server[C]) Stats() Stats { return s.stats }

func (s *Server[C]) turn() time.Duration { return time.Second / time.Duration(s.limits.Rate) }

func (s *Server[C]) drainTime() time.Duration { return time.Duration(s.limits.Queue) * s.turn() }

// pace is the time between checks at which the clients use a quarter of the rate.
func (s *Server[C]) pace() time.Duration { return 4 * time.Duration(s.clients) * s.turn() }
