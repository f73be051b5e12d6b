package check

import (
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/internal/base/topic"
)

// An event is not sent again until the last copy has had time to arrive. The
// time doubles with each copy, as the link's queue may be long.
const (
	firstHoldOff     = 50 * time.Millisecond
	holdOffDoublings = 5
)

// Once an event has waited this long for the budget, whatever is more than half
// a window old is given up. It would otherwise stop the numbering of all classes.
const starvation = 2 * time.Second

// Ledger numbers the events of one client, and remembers those that it has not acknowledged.
type Ledger[C any] struct {
	server *Server[C]
	client C
	link   *Link[C]
	closed bool

	epoch                  uint32
	have, last, unnumbered uint64
	// entries end at last. They start above have, or later if the history has moved on.
	entries ring.Ring[entry]

	// A client holds at most one place in the check queue and one among its link's replies.
	request                    Request
	reply                      Reply
	requestQueued, replyQueued bool
}

type entry struct {
	event *Event
	// waitUntil, on the server's clock, ends the hold-off, or the wait of a queued entry.
	waitUntil          time.Duration
	class              uint8
	copies             uint8
	queued, superseded bool
}

// Number returns the message id for a QoS 0 event that is leaving now, in the
// given class, and is meant to arrive. It is 0 for a nil event, or when the
// client is too far behind with its checks.
func (l *Ledger[C]) Number(event *Event, class int) uint16 {
	if event == nil || l.closed {
		return 0
	}
	for l.entries.Len() > 0 && l.entries.At(0).event.record == nil {
		l.dropOldest()
	}
	if l.last-l.have >= Window || l.server.entries >= l.server.limits.Unacknowledged {
		l.unnumbered++
		l.server.stats.Unnumbered++
		return 0
	}
	l.entries.Push(entry{event: event, class: uint8(min(class, maxClass))})
	l.server.entries++
	l.last++
	return MessageID(l.last)
}

// SetLink says whose budget the client's answers use. Nil is for a client behind no narrow link.
func (l *Ledger[C]) SetLink(link *Link[C]) {
	if link == nil {
		link = l.server.wide
	}
	if !l.closed {
		l.link.clients--
		link.clients++
		l.link = link
	}
}

// Close ends the numbering. Nothing more is sent to the client.
func (l *Ledger[C]) Close() {
	if l.closed {
		return
	}
	l.closed = true
	l.link.clients--
	l.server.clients--
	l.server.entries -= l.entries.Len()
	l.entries = ring.Ring[entry]{}
}

func (l *Ledger[C]) dropOldest() {
	l.entries.Pop()
	l.server.entries--
}

// find returns the entry of a number, or nil if it cannot be sent again.
func (l *Ledger[C]) find(number uint64) *entry {
	if number > l.last || l.last-number >= uint64(l.entries.Len()) {
		return nil
	}
	if found := l.entries.At(l.entries.Len() - 1 - int(l.last-number)); found.event.record != nil {
		return found
	}
	return nil
}

// answer queues the reply to the client's request, and the events that it misses.
func (l *Ledger[C]) answer(now time.Duration) {
	request := l.request
	l.request = Request{}
	reply := Reply{ID: request.ID}
	// A request that was overtaken by a later one asks for nothing.
	if request.Epoch == l.epoch && request.Have >= l.have && request.Have <= l.last {
		l.have = request.Have
		l.entries.Shrink()
		for uint64(l.entries.Len()) > l.last-l.have {
			l.dropOldest()
		}
		if len(request.Missing) > 0 && len(request.Latest) > 0 {
			l.markSuperseded(request.Latest)
		}
		givenUp := l.have
		if l.last-l.have > Window/2 && l.starved(now, request.Missing) {
			givenUp = l.last - Window/2
			reply.Gone = Ranges{{l.have + 1, givenUp}}
		}
		for number := range request.Missing.All {
			if number <= givenUp || number > l.last {
				continue
			}
			switch found := l.find(number); {
			case found == nil:
				reply.Gone.Add(number)
			case found.superseded:
				reply.Superseded.Add(number)
			case !found.queued && now >= found.waitUntil:
				found.queued, found.waitUntil = l.link.queueResend(l, number, found.class), now+starvation
			}
		}
	}
	l.queueReply(reply)
}

func (l *Ledger[C]) starved(now time.Duration, missing Ranges) bool {
	for number := range missing.All {
		if found := l.find(number); found != nil && found.queued && now > found.waitUntil {
			return true
		}
	}
	return false
}

// markSuperseded goes by what this client was sent, not by the history, whose
// newest event the plan may have shed.
func (l *Ledger[C]) markSuperseded(filters []string) {
	l.server.scans++
	for i := l.entries.Len() - 1; i >= 0; i-- {
		found := l.entries.At(i)
		switch history := found.event.topic; {
		case history == nil:
		case history.scan == l.server.scans:
			found.superseded = history.latestOnly
		default:
			history.scan = l.server.scans
			history.latestOnly = slices.ContainsFunc(filters, func(filter string) bool {
				return topic.Covers(filter, history.name)
			})
		}
	}
}

func (l *Ledger[C]) queueReply(reply Reply) {
	l.reply = reply
	if !l.replyQueued {
		l.replyQueued = true
		l.link.replies.Push(l)
	}
}

// appendReply fills in the reply as it leaves, so that Last covers exactly the events ahead of it.
func (l *Ledger[C]) appendReply(b []byte) []byte {
	reply := l.reply
	l.reply = Reply{}
	reply.Epoch, reply.Have, reply.Last, reply.Unnumbered = l.epoch, l.have, l.last, l.unnumbered
	reply.Wait, reply.Pace, reply.Bound = l.link.wait(), l.server.pace(), l.server.drainTime()/2
	return reply.Append(b)
}
