package client

import (
	"maps"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

// topics maps between names and the at most 65,535 ids of a session.
type topics struct {
	// These two never change, and need no lock.
	predefined    map[uint16]string
	predefinedIDs map[string]uint16

	names map[uint16]string
	// ids holds those that the client registered. A gateway may forget the others once it has no events for them.
	ids map[string]uint16
	// inherited holds the ids of a session that the gateway may or may not have
	// kept. They are never sent, and are believed only when no answer could correct them.
	inherited map[uint16]string
}

func newTopics(predefined map[uint16]string) topics {
	t := topics{predefined: predefined, predefinedIDs: map[string]uint16{},
		names: map[uint16]string{}, ids: map[string]uint16{}, inherited: map[uint16]string{}}
	for id, name := range predefined {
		t.predefinedIDs[name] = id
	}
	return t
}

func (t *topics) startSession(clean bool) {
	maps.Copy(t.inherited, t.names)
	clear(t.names)
	clear(t.ids)
	if clean {
		clear(t.inherited)
	}
}

// fixedID returns the id of a name that needs no registering, or else Normal.
func (t *topics) fixedID(name string) (mqttsn.TopicKind, uint16) {
	if id, ok := t.predefinedIDs[name]; ok {
		return mqttsn.Predefined, id
	}
	if id, ok := mqttsn.ShortID(name); ok && !topic.HasWildcard(name) {
		return mqttsn.Short, id
	}
	return mqttsn.Normal, 0
}

func (t *topics) learn(id uint16, name string) {
	if t.names[id] != name {
		t.stopSending(id)
	}
	t.names[id] = name
	delete(t.inherited, id)
}

func (t *topics) stopSending(id uint16) {
	if name := t.names[id]; t.ids[name] == id {
		delete(t.ids, name)
	}
}

func (t *topics) learnFromAnswer(request, answer *mqttsn.Packet) {
	switch name := request.Topic; {
	case answer.Type == mqttsn.RegAck:
		t.learn(answer.TopicID, name)
		t.ids[name] = answer.TopicID
	case answer.Type == mqttsn.SubAck && answer.TopicID != 0 && name != "" && !topic.HasWildcard(name):
		t.learn(answer.TopicID, name)
	}
}

// name returns the topic of an event, or "" if it is unknown.
func (t *topics) name(p *mqttsn.Packet) string {
	switch p.TopicKind {
	case mqttsn.Short:
		return mqttsn.ShortName(p.TopicID)
	case mqttsn.Predefined:
		return t.predefined[p.TopicID]
	default:
		return t.names[p.TopicID]
	}
}
