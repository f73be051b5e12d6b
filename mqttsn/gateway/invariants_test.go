package gateway

import (
	"fmt"
	"slices"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
)

// verify recounts all that the core keeps count of, and checks that nothing
// waits for a step that will never come. Every test of a world ends with it.
func (w *world) verify() {
	w.t.Helper()
	w.settle()
	if problem := w.inconsistency(); problem != "" {
		w.t.Fatal(problem)
	}
}

func (w *world) inconsistency() string {
	filters, bound := 0, 0
	for _, s := range w.byID {
		if problem := s.inconsistency(); problem != "" {
			return problem
		}
		if problem := s.differenceFromDisk(); problem != "" {
			return problem
		}
		filters += len(s.client.Subscriptions()) + len(s.requested)
		if s.peer != nil {
			bound++
		}
		switch {
		case s.peer != nil && (w.byAddress[s.peer.address] != s || s.client.Address() != s.peer.remote), s.listening() && s.peer == nil:
			return "a session's address is wrong"
		case s.wakeAt > w.deadline(s) || w.timers[s.timerIndex] != s:
			return "a session will be woken too late"
		}
	}
	switch _, _, listed := w.Sizes(); {
	case bound != len(w.byAddress), bound != listed, len(w.byID) != len(w.timers):
		return "the tables of sessions disagree"
	case filters != len(w.filters):
		return fmt.Sprintf("the broker has %d subscriptions, and the clients %d", len(w.filters), filters)
	}
	return ""
}

func (s *session) inconsistency() string {
	fl, waiting, reliable := &s.flight, 0, 0
	for stream := range s.client.Streams {
		t, pins := topicOf(stream), int32(0)
		for _, pinned := range []bool{t.pinned, t.registration == registering, fl.topic == t} {
			if pinned {
				pins++
			}
		}
		if t.Pinned != pins || s.topicsByID != nil && s.topicsByID[t.id] != t || slices.Contains(s.registrations, t) != (t.registration == registering) {
			return fmt.Sprintf("the topic %q is wrong: %+v", t.Topic.Name, t)
		}
		waiting += t.Waiting()
	}
	for _, q := range s.client.Waiting() {
		stream := route.StreamOf(q)
		if q.Reliable() {
			reliable += q.Len()
		}
		forNextWaking := s.state == awake && q.At(0).Serial > s.lastBuffered
		if lane, _ := s.Lane(stream, q.Reliable()); q.Lane() != lane && !forNextWaking && !slices.Contains(s.behindRegistration, topicOf(stream)) {
			return fmt.Sprintf("the events of %q wait in the wrong lane", stream.Topic.Name)
		}
		if q.At(0).Again != (q.Reliable() && fl.stage == unsent && fl.topic.Stream == stream) {
			return "a retransmission and the flight disagree"
		}
	}
	blocked := func() [3]bool {
		return [3]bool{s.client.Blocked(), s.registerLane != nil && s.registerLane.Blocked(), s.reliableLane != nil && s.reliableLane.Blocked()}
	}
	before := blocked()
	s.updateLanes()
	limit := s.core.config.Limits.Queue
	switch {
	case before != blocked():
		return fmt.Sprintf("the lanes are blocked as %v, and should be as %v", before, blocked())
	case waiting != s.client.Events():
		return "a session's count of waiting events is wrong"
	case reliable > limit+s.client.StreamCount()+1:
		return "a session holds too much"
	case len(s.behindRegistration) > 0 && len(s.registrations) == 0:
		return "events wait for a REGISTER that nobody sent"
	case len(s.registrations) > maxRegistrations, len(s.registrations) > 0 && s.registerRetry.at == 0:
		return "too many REGISTERs await their answers, or do so with no timer"
	case s.listening() && fl.stage >= awaitingAck && fl.retry.at == 0, fl.stage == unsent && fl.topic.Queue(true).Len() == 0:
		return "an event in flight will never be sent again"
	case s.state == awake && !s.client.Blocked() && s.client.Idle():
		return "a client that has been sent all is kept awake"
	}
	return ""
}

func (s *session) differenceFromDisk() string {
	if s.kept == nil {
		return ""
	}
	var owed []sched.Item
	for _, q := range s.client.Waiting() {
		owed = appendUnsent(owed, q)
	}
	filters := len(s.client.Subscriptions())
	for filter := range s.requested {
		if s.subscription(filter) == nil {
			filters++
		}
	}
	switch {
	case len(s.kept.Deliveries()) != len(owed)+int(min(s.flight.stage, 1)):
		return fmt.Sprintf("%d events are on disk, and %d wait beside the flight %+v", len(s.kept.Deliveries()), len(owed), s.flight)
	case len(slices.Collect(s.kept.Subscriptions())) != filters, len(s.kept.Topics()) != s.client.StreamCount():
		return "the subscriptions or topic ids on disk are not the session's"
	}
	return ""
}
