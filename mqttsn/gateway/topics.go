package gateway

import (
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// clientTopic is a topic as one client knows it: by an id.
type clientTopic struct {
	*route.Stream
	id uint16
	// alias replaces id if the client subscribed by a predefined id or a short name.
	alias        alias
	registration registration
	// tries counts the copies of its REGISTER, which has this messageID.
	tries     uint8
	messageID uint16
	// pinned says that the client registered the topic, and so may use the id at any time.
	pinned bool
}

type alias struct {
	kind mqttsn.TopicKind
	id   uint16
}

// topicOf returns nil for a nil stream.
func topicOf(stream *route.Stream) *clientTopic {
	if stream == nil {
		return nil
	}
	return stream.State.(*clientTopic)
}

// usable reports whether the client would understand an event of this topic.
func (t *clientTopic) usable() bool {
	return t.registration == registered || t.alias.kind != mqttsn.Normal
}

func (t *clientTopic) wireID() alias {
	if t.alias.kind != mqttsn.Normal {
		return t.alias
	}
	return alias{mqttsn.Normal, t.id}
}

// Open implements [route.Session].
func (s *session) Open(stream *route.Stream) bool {
	if s.client.StreamCount() >= maxTopicID {
		return false
	}
	t := &clientTopic{Stream: stream, id: s.freeTopicID()}
	if stream.State = t; s.topicsByID != nil {
		s.topicsByID[t.id] = t
	}
	s.saveTopic(t)
	return true
}

// Forget implements [route.Session].
func (s *session) Forget(stream *route.Stream) {
	delete(s.topicsByID, topicOf(stream).id)
	s.kept.ForgetTopic(topicOf(stream).id)
}

// freeTopicID goes round all the ids before it reuses one, so that a stale id names nothing.
func (s *session) freeTopicID() uint16 {
	if s.topicsByID == nil && s.lastTopicID < maxTopicID {
		s.lastTopicID++
		return s.lastTopicID
	}
	for {
		if s.lastTopicID = s.lastTopicID%maxTopicID + 1; s.topicWithID(s.lastTopicID) == nil {
			return s.lastTopicID
		}
	}
}

func (s *session) topicWithID(id uint16) *clientTopic {
	if s.topicsByID == nil {
		s.topicsByID = make(map[uint16]*clientTopic, s.client.StreamCount())
		for stream := range s.client.Streams {
			s.topicsByID[topicOf(stream).id] = topicOf(stream)
		}
	}
	return s.topicsByID[id]
}

// pin keeps a topic's id for as long as the session lasts.
func (s *session) pin(t *clientTopic) {
	t.pinned = true
	t.Pinned++
	s.registered++
	s.saveTopic(t)
}
