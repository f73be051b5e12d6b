package gateway

import (
	"fmt"
	"slices"
)

// verify recounts all that the core keeps count of, and checks that nothing
// waits for a step that will never come. Every test of a world ends with it.
func (w *world) verify() {
	w.t.Helper()
	if problem := w.inconsistency(); problem != "" {
		w.t.Fatal(problem)
	}
}

func (w *world) inconsistency() string {
	pending, held := map[*feed]int32{}, map[*feed]int32{}
	inPacer, controls := map[*session]int{}, map[*peer]int{}
	for _, p := range w.pacers {
		packets, bytes := 0, 0
		for _, l := range p.lanes {
			for i := range l.len() {
				d := l.at(i)
				if d.evictable() {
					packets, bytes = packets+1, bytes+len(d.event.data)
				}
				if d.feed == nil {
					controls[d.peer]++
					continue
				}
				s := d.feed.session
				if inPacer[s]++; d.qos == 0 {
					pending[d.feed]++
				}
				if s.state != ended && (!s.listening() || s.pacer != p) {
					return "an event is queued where it cannot be sent"
				}
			}
		}
		if packets != p.packets || bytes != p.bytes {
			return "a pacer's totals are wrong"
		}
	}
	heldBytes, feeds, filters, bound := 0, 0, 0, 0
	for _, s := range w.byID {
		for _, queue := range []*ring[delivery]{&s.plain, &s.reliable} {
			for i := range queue.len() {
				d := queue.at(i)
				if pending[d.feed]++; d.qos == 0 {
					held[d.feed]++
				}
				heldBytes += len(d.event.data) + heldOverhead
			}
		}
		if s.flight.stage != idle {
			pending[s.flight.feed]++
		}
		for t, f := range s.feeds {
			if f.pending != pending[f] || f.held != held[f] || t.feeds[f.index] != f || s.feedsByID != nil && s.feedsByID[f.id] != f || w.topics.list[t.index] != t {
				return fmt.Sprintf("the feed of %q is wrong: %+v", t.name, f)
			}
			asked := slices.ContainsFunc(s.registrations, func(r pendingRegistration) bool { return r.feed == f })
			if f.registration == registering && !asked && len(s.registrations) < maxRegistrations {
				return "a feed waits for a REGISTER that nobody sends"
			}
		}
		feeds, filters = feeds+len(s.feeds), filters+len(s.subscriptions)+len(s.requested)
		if s.peer != nil {
			bound++
		}
		switch {
		case s.queued != inPacer[s], s.peer != nil && s.peer.controls != controls[s.peer]:
			return "a session's count of queued packets is wrong"
		case s.peer != nil && (w.byAddress[s.peer.address] != s || w.listing.sessions[s.listingIndex] != s), s.listening() && s.peer == nil:
			return "a session's address is wrong"
		case s.wakeAt > w.deadline(s) || w.timers[s.timerIndex] != s:
			return "a session will be woken too late"
		case s.plain.len()+s.reliable.len() > w.config.Limits.Queue:
			return "a session holds too much"
		case s.stuck():
			return fmt.Sprintf("a session's events wait for nothing: %+v", s.outbox)
		}
	}
	switch {
	case heldBytes != w.heldBytes, feeds != w.topics.feeds:
		return "the totals of held bytes or feeds are wrong"
	case bound != len(w.byAddress), bound != len(w.listing.sessions), len(w.byID) != len(w.timers):
		return "the tables of sessions disagree"
	case filters != len(w.filters):
		return fmt.Sprintf("the broker has %d subscriptions, and the clients %d", len(w.filters), filters)
	}
	return ""
}

// stuck reports whether a session has work left, but no timer and no queued packet to set it going.
func (s *session) stuck() bool {
	timed := s.registerRetry.at != 0
	switch {
	case s.state == awake:
		return s.queued == 0 && !timed && s.flight.retry.at == 0
	case s.state != active:
		return false
	}
	return s.plain.len() > 0 && !timed ||
		s.reliable.len() > 0 && s.flight.stage == idle ||
		s.flight.stage == unsent && !timed ||
		s.flight.stage == queued && s.queued == 0 ||
		s.flight.stage >= awaitingAck && s.flight.retry.at == 0
}
