package gateway

import (
	"slices"
	"strings"
)

// listing keeps the answer to [Gateway.Sessions] ready, so that a call rebuilds
// only the entries that changed and copies the rest in one piece.
type listing struct {
	sessions []*session
	// entries is parallel to sessions. Subscriptions is nil in an entry that is out of date.
	entries []Session
	version uint64
}

func (l *listing) add(s *session) {
	s.listingIndex = len(l.sessions)
	l.sessions = append(l.sessions, s)
	l.entries = append(l.entries, Session{Client: s.peer.remote, ClientID: s.id})
	l.version++
}

func (l *listing) remove(s *session) {
	l.sessions[len(l.sessions)-1].listingIndex = s.listingIndex
	l.sessions = swapRemove(l.sessions, s.listingIndex)
	l.entries = swapRemove(l.entries, s.listingIndex)
	l.version++
}

// touch notes that a session's subscriptions have changed.
func (l *listing) touch(s *session) {
	if s.peer != nil {
		l.entries[s.listingIndex].Subscriptions = nil
		l.version++
	}
}

func (l *listing) appendTo(list []Session) []Session {
	for i := range l.entries {
		if l.entries[i].Subscriptions != nil {
			continue
		}
		subscriptions := make([]Subscription, 0, len(l.sessions[i].subscriptions))
		for _, sub := range l.sessions[i].subscriptions {
			subscriptions = append(subscriptions, Subscription{Filter: sub.filter, QoS: int(sub.qos)})
		}
		slices.SortFunc(subscriptions, func(a, b Subscription) int { return strings.Compare(a.Filter, b.Filter) })
		l.entries[i].Subscriptions = subscriptions
	}
	return append(list, l.entries...)
}
