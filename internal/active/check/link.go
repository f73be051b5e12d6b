package check

import (
	"time"

	"github.com/priodex/priodex/internal/base/ring"
)

const (
	// Control is the class of replies, which are not events.
	Control = -1

	maxClass = 255
	// maxResends bounds the events waiting in one class of one link. A client asks again for the rest.
	maxResends = 1 << 14
	// replyBytes is the size of a reply that lists nothing.
	replyBytes = 20
	// slack is how much unused budget carries over, to make up for a late timer.
	slack = 2 * time.Millisecond

	// A client behind no narrow link is still paced, or a long gap would overrun its socket.
	wideBudget   = 20e6
	wideOverhead = 49
)

// Link spaces out everything that checks cause on one link, so that recovery
// stays within a budget and never comes as a burst ahead of live events.
// Replies go first, then events by class.
type Link[C any] struct {
	budget   float64
	overhead int
	clients  int
	// paidUntil is when the budget has made up for the last message, on the server's clock.
	paidUntil time.Duration
	replies   ring.Ring[*Ledger[C]]
	resends   []ring.Ring[resend[C]]
	server    *Server[C]
}

type resend[C any] struct {
	ledger *Ledger[C]
	number uint64
}

// SetBudget gives the link's bandwidth and the part of it that recovery may
// use, in bit/s, and the bytes that a packet takes beyond its payload.
// Recovery always gets 1% of the bandwidth, so that losses are still found.
func (k *Link[C]) SetBudget(bandwidth, budget float64, overhead int) {
	budget = max(budget, bandwidth/100, 1)
	if owed := k.paidUntil - k.server.now; owed > 0 {
		k.paidUntil = k.server.now + time.Duration(float64(owed)*k.budget/budget)
	}
	k.budget, k.overhead = budget, overhead
}

// Close forgets a link once what it has queued is sent. Its clients need another.
func (k *Link[C]) Close() { k.server.links[k] = false }

func (k *Link[C]) cost(bytes int) time.Duration {
	return time.Duration(float64(8*(bytes+k.overhead)) / k.budget * float64(time.Second))
}

// wait is the time between checks at which replies take half of the budget.
func (k *Link[C]) wait() time.Duration { return 2 * time.Duration(k.clients) * k.cost(replyBytes) }

func (k *Link[C]) queueResend(ledger *Ledger[C], number uint64, class uint8) bool {
	for len(k.resends) <= int(class) {
		k.resends = append(k.resends, ring.Ring[resend[C]]{})
	}
	if k.resends[class].Len() >= maxResends {
		return false
	}
	k.resends[class].Push(resend[C]{ledger, number})
	return true
}

// drain sends what the budget allows, and reports whether more is waiting.
func (k *Link[C]) drain(send func(client C, class int, message []byte)) (waiting bool) {
	s := k.server
	pay := func() { k.paidUntil = max(k.paidUntil, s.now-slack) + k.cost(len(s.buffer)) }
	for k.replies.Len() > 0 {
		if k.paidUntil > s.now {
			return true
		}
		ledger := k.replies.Pop()
		ledger.replyQueued = false
		if !ledger.closed {
			s.buffer = ledger.appendReply(s.buffer[:0])
			pay()
			send(ledger.client, Control, s.buffer)
		}
	}
	for class := range k.resends {
		for resends := &k.resends[class]; resends.Len() > 0; {
			if k.paidUntil > s.now {
				return true
			}
			if next := resends.Pop(); s.encodeResend(next) {
				pay()
				send(next.ledger.client, class, s.buffer)
			}
		}
	}
	return false
}

// encodeResend fills the buffer, unless the event has been acknowledged, superseded or forgotten meanwhile.
func (s *Server[C]) encodeResend(r resend[C]) bool {
	found := r.ledger.find(r.number)
	if found == nil {
		return false
	}
	found.queued = false
	if found.superseded {
		return false
	}
	found.waitUntil = s.now + firstHoldOff<<found.copies
	found.copies = min(found.copies+1, holdOffDoublings)
	s.stats.Resent++
	if !found.event.resent {
		found.event.resent = true
		s.stats.Lookups++
	}
	age := s.start.Add(s.now).Sub(found.event.arrived).Truncate(time.Millisecond)
	s.buffer = append(appendResendHead(s.buffer[:0], r.ledger.epoch, r.number, age), found.event.record...)
	return true
}
