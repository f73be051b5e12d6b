package gateway

import (
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

// maxRegistrations is how many REGISTERs may await their answers from one client.
const maxRegistrations = 8

// registration says whether a client knows a feed's topic id (§6.10). No event
// carries the id before the client has accepted it, or after it has refused it.
type registration uint8

const (
	unregistered registration = iota
	registering
	registered
	refused
)

type pendingRegistration struct {
	feed      *feed
	messageID uint16
	tries     uint8
}

// register lines up a REGISTER for a feed that needs one. The next pump sends it.
func (c *core) register(f *feed) {
	if s := f.session; s.listening() && f.registration == unregistered && !f.usable() {
		f.registration = registering
		s.toRegister.push(f)
	}
}

// registerHeld lines up the REGISTERs that the waiting events need.
func (c *core) registerHeld(s *session) {
	if stage := s.flight.stage; stage == unsent {
		c.register(s.flight.feed)
	}
	for _, queue := range [...]*ring[delivery]{&s.plain, &s.reliable} {
		for i := range queue.len() {
			c.register(queue.at(i).feed)
		}
	}
}

// registerAgain is for a client that says that it does not know an id: it lost the SUBACK, or its memory.
func (c *core) registerAgain(f *feed) {
	if f.registration == registered && f.alias.kind == mqttsn.Normal {
		f.registration = unregistered
		c.recall(f.session)
		c.register(f)
	}
}

func (c *core) sendRegistrations(s *session) {
	for s.toRegister.len() > 0 && len(s.registrations) < maxRegistrations {
		if f := s.toRegister.pop(); f.registration == registering {
			r := pendingRegistration{feed: f, messageID: s.nextMessageID()}
			s.registrations = append(s.registrations, r)
			c.sendRegister(s, r)
		}
	}
	s.toRegister.shrink()
	if len(s.registrations) == 0 {
		s.registerRetry = retry{}
	} else if s.registerRetry.at == 0 {
		c.startRetry(s, &s.registerRetry)
	}
}

func (c *core) sendRegister(s *session, r pendingRegistration) {
	c.reply(s, mqttsn.Packet{Type: mqttsn.Register, TopicID: r.feed.id, MessageID: r.messageID, Topic: r.feed.topic.name})
}

func (c *core) repeatRegistrations(s *session) {
	waiting := s.registrations
	s.registrations, s.registerRetry = waiting[:0], retry{tries: min(s.registerRetry.tries+1, maxRetries)}
	for _, r := range waiting {
		if r.tries++; r.tries > maxRetries {
			// The client is alive but ignores REGISTER, and its other topics must not wait for ever.
			c.dropFeed(r.feed, unregistered)
			continue
		}
		s.registrations = append(s.registrations, r)
		c.sendRegister(s, r)
	}
	c.pump(s)
}

func (c *core) onRegAck(s *session, p *mqttsn.Packet) {
	i := slices.IndexFunc(s.registrations, func(r pendingRegistration) bool { return r.messageID == p.MessageID })
	if i < 0 || p.Code == mqttsn.Congestion { // the timer will ask again
		return
	}
	f := s.registrations[i].feed
	s.registrations, s.registerRetry.tries = slices.Delete(s.registrations, i, i+1), 0
	if p.Code == mqttsn.Accepted {
		f.registration = registered
	} else {
		c.dropFeed(f, refused)
	}
	c.pump(s)
}

// markRegistered is for a feed whose id the client is told in a SUBACK.
func (c *core) markRegistered(f *feed) {
	f.registration = registered
	s := f.session
	s.registrations = slices.DeleteFunc(s.registrations, func(r pendingRegistration) bool { return r.feed == f })
}

// dropFeed gives up on the events that wait for a feed's registration.
func (c *core) dropFeed(f *feed, outcome registration) {
	s := f.session
	f.registration = outcome
	c.dropHeld(s, topicRefused, func(d *delivery) bool { return d.feed == f })
	if s.flight.feed == f && s.flight.stage != awaitingComplete {
		c.abandonFlight(s, topicRefused)
	}
}

func (c *core) cancelRegistrations(s *session) {
	for _, r := range s.registrations {
		s.toRegister.push(r.feed)
	}
	for s.toRegister.len() > 0 {
		if f := s.toRegister.pop(); f.registration == registering {
			f.registration = unregistered
		}
	}
	s.registrations, s.registerRetry = nil, retry{}
}

// forgetRefusals lets a new subscription ask again about the topics that it matches.
func (s *session) forgetRefusals(filter string) {
	if !topic.HasWildcard(filter) {
		return
	}
	for t, f := range s.feeds {
		if f.registration == refused && topic.Covers(filter, t.name) {
			f.registration = unregistered
		}
	}
}
