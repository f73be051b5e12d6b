package client

import (
	"hash/maphash"
	"time"
)

const (
	recentCount = 1024
	recentTime  = 15 * time.Second
)

// seen recognises a QoS 1 or 2 event that comes again. The specification lets a
// message id go at PUBREL, which is too early where datagrams are duplicated and
// overtaken, so finished events are remembered a little longer, by id and content.
type seen struct {
	unreleased    map[uint16]uint64
	recent, older map[uint64]bool
	since         time.Time // when recent was started
	lastID        uint16
}

var digestSeed = maphash.MakeSeed()

func digest(m Message) uint64 {
	return (maphash.String(digestSeed, m.Topic)*31+maphash.Bytes(digestSeed, m.Payload))*31 + uint64(m.ID)
}

func (s *seen) has(m Message) bool {
	if m.QoS == 1 && !m.Dup && m.ID == s.lastID {
		return false // a gateway may use one id for everything, and QoS 1 prefers a repeat to a loss
	}
	s.age(m.Received)
	key := digest(m)
	return s.unreleased[m.ID] == key || s.recent[key] || s.older[key]
}

func (s *seen) add(m Message) {
	switch m.QoS {
	case 1:
		s.lastID = m.ID
		s.remember(digest(m), m.Received)
	case 2:
		if s.unreleased == nil {
			s.unreleased = map[uint16]uint64{}
		}
		s.unreleased[m.ID] = digest(m)
	}
}

func (s *seen) release(id uint16, now time.Time) {
	if key, ok := s.unreleased[id]; ok {
		delete(s.unreleased, id)
		s.remember(key, now)
	}
}

func (s *seen) remember(key uint64, now time.Time) {
	if s.age(now); s.recent == nil {
		s.recent = map[uint64]bool{}
	}
	s.recent[key] = true
}

func (s *seen) age(now time.Time) {
	age := now.Sub(s.since)
	if age > 2*recentTime {
		s.forgetRecent()
	}
	if age > recentTime || len(s.recent) >= recentCount {
		s.recent, s.older, s.since = nil, s.recent, now
	}
}

func (s *seen) forgetRecent() { s.recent, s.older = nil, nil }
