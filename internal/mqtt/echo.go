package mqtt

import (
	"hash/maphash"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
)

// maxEchoes bounds a session's events on their way round an outside broker, which takes no more at once.
const maxEchoes = 1 << 15

var echoSeed = maphash.MakeSeed()

// echoes counts a client's own events that an outside broker is yet to hand back, by a
// hash of topic and payload. That broker sees one client where we have many, so No Local is up to us.
type echoes map[uint64]int

func echoKey(m *message.Message) uint64 {
	return 31*maphash.String(echoSeed, m.Topic) + maphash.Bytes(echoSeed, m.Payload)
}

func (s *session) expectEcho(m *message.Message) {
	unwanted := false
	for _, sub := range s.client.Subscriptions() {
		if topic.Covers(sub.Filter, m.Topic) {
			if unwanted = sub.NoLocal; !unwanted {
				return
			}
		}
	}
	if !unwanted {
		return
	}
	if s.echoes == nil || len(s.echoes) >= maxEchoes { // those were dropped by the broker
		s.echoes = echoes{}
	}
	s.echoes[echoKey(m)]++
}

// take reports whether an event is one of the client's own.
func (e echoes) take(m *message.Message) bool {
	key := echoKey(m)
	count := e[key]
	if e[key] = count - 1; count <= 1 {
		delete(e, key)
	}
	return count > 0
}
