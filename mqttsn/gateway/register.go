package gateway

import (
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// maxRegistrations is how many REGISTERs may await their answers from one client.
const maxRegistrations = 8

// registration says whether a client knows a topic's id (§6.10). No event
// carries the id before the client has accepted it, or after it has refused it.
type registration uint8

const (
	unregistered registration = iota
	registering
	registered
	refused
)

// sendRegister uses a topic's turn to tell the client its id.
func (c *core) sendRegister(s *session, t *clientTopic) int {
	if t.tries == 0 {
		t.messageID = s.nextMessageID()
	}
	t.tries++
	if s.setRegistration(t, registering); s.registerRetry.at == 0 {
		c.startRetry(s, &s.registerRetry)
	}
	// A topic's name always fits a datagram.
	data := s.peer.encode(&mqttsn.Packet{Type: mqttsn.Register, TopicID: t.id, MessageID: t.messageID, Topic: t.Topic.Name})
	return s.peer.emitEncoded(s.client.Link(), data, 0)
}

// setRegistration keeps the list of unanswered REGISTERs, and moves the topic's queues to their lanes.
func (s *session) setRegistration(t *clientTopic, to registration) {
	if t.registration == registering {
		s.registrations = slices.DeleteFunc(s.registrations, func(other *clientTopic) bool { return other == t })
		t.Pinned--
	}
	switch t.registration = to; to {
	case registering:
		s.registrations = append(s.registrations, t)
		t.Pinned++
	case registered, refused:
		t.tries = 0
	}
	if len(s.registrations) == 0 {
		s.registerRetry.at = 0
	}
	for _, waiting := range s.behindRegistration {
		waiting.Place()
	}
	s.behindRegistration = nil
	t.Place()
	s.updateLanes()
}

// awaitsOlder reports whether an older QoS 1 or 2 event, of no less worth, waits
// for its REGISTER to be answered. Such events keep their order through loss.
func (s *session) awaitsOlder(t *clientTopic) bool {
	return slices.ContainsFunc(s.registrations, func(other *clientTopic) bool {
		q := other.Queue(true)
		return q.Len() > 0 && q.At(0).Serial < t.Queue(true).At(0).Serial && t.Treatment().CompareWorth(other.Treatment()) <= 0
	})
}

// registerAgain is for a client that says that it does not know an id: it lost the SUBACK, or its memory.
func (s *session) registerAgain(t *clientTopic) {
	if t.registration == registered && t.alias.kind == mqttsn.Normal {
		s.setRegistration(t, unregistered)
	}
}

// repeatRegistrations has the unanswered REGISTERs sent again, each in its topic's turn.
func (c *core) repeatRegistrations(s *session) {
	s.registerRetry.tries = min(s.registerRetry.tries+1, maxRetries)
	for len(s.registrations) > 0 {
		t := s.registrations[0]
		if s.ignoresRegister(t) {
			s.setRegistration(t, registered)
			continue
		}
		if t.tries > maxRetries { // the client is alive but ignores REGISTER
			t.tries = 0
			c.dropTopic(s, t)
		}
		s.setRegistration(t, unregistered)
	}
}

func (c *core) onRegAck(s *session, p *mqttsn.Packet) {
	var t *clientTopic
	s.answersRegister = true
	answers := func(t *clientTopic) bool { return t != nil && t.tries > 0 && t.messageID == p.MessageID }
	if i := slices.IndexFunc(s.registrations, answers); i >= 0 {
		t = s.registrations[i]
	} else if t = s.topicWithID(p.TopicID); !answers(t) { // it may come while the next copy waits its turn
		return
	}
	switch p.Code {
	case mqttsn.Congestion: // the timer will ask again
		return
	case mqttsn.Accepted:
		s.setRegistration(t, registered)
	default:
		c.dropTopic(s, t)
		s.setRegistration(t, refused)
	}
	// The timer is for the oldest REGISTER, and an answer shows that the rest may still be on their way.
	if s.registerRetry.tries = 0; len(s.registrations) > 0 {
		c.startRetry(s, &s.registerRetry)
	}
}

// dropTopic gives up on the events that wait for a topic's registration.
func (c *core) dropTopic(s *session, t *clientTopic) {
	if s.flight.topic == t && s.flight.stage != awaitingComplete {
		c.abandonFlight(s, route.TopicRefused)
	}
	t.DropWaiting(route.TopicRefused)
}

func (s *session) cancelRegistrations() {
	for len(s.registrations) > 0 {
		s.setRegistration(s.registrations[0], unregistered)
	}
	s.registrations, s.registerRetry = nil, retry{}
}

// forgetRefusals lets a new subscription ask again about the topics that it matches.
func (s *session) forgetRefusals(filter string) {
	if !topic.HasWildcard(filter) {
		return
	}
	for stream := range s.client.Streams {
		if t := topicOf(stream); t.registration == refused && topic.Covers(filter, stream.Topic.Name) {
			t.registration = unregistered
		}
	}
}
