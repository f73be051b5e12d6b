package kept

import (
	"encoding/json"
	"maps"
	"strconv"

	"github.com/priodex/priodex/internal/base/topic"
)

// Topic is what one of a session's topic ids stands for.
type Topic struct {
	Name string `json:"name"`
	// Pinned says that the client publishes with the id, so that it must last as long as the session.
	Pinned bool `json:"pinned,omitempty"`
}

// SetTopic keeps a topic id.
func (k *Session) SetTopic(id uint16, t Topic) {
	if k == nil || k.topics[id] == t {
		return
	}
	_, known := k.topics[id]
	k.noteTopic(id, t)
	k.store.put(key(kindTopic, k.serial, uint64(id)), record{value: marshal(t), fresh: !known})
}

func (k *Session) noteTopic(id uint16, t Topic) {
	if k.topics == nil {
		k.topics = map[uint16]Topic{}
	}
	k.topics[id] = t
}

// ForgetTopic removes a topic id, if it is there.
func (k *Session) ForgetTopic(id uint16) {
	if k != nil && k.topics[id] != (Topic{}) {
		delete(k.topics, id)
		k.store.remove(key(kindTopic, k.serial, uint64(id)))
	}
}

// Topics returns the topics by their ids.
func (k *Session) Topics() map[uint16]Topic { return maps.Clone(k.topics) }

func (k *Session) readTopic(number string, value []byte) error {
	var t Topic
	id, err := strconv.ParseUint(number, 16, 16)
	if err != nil || id == 0 || json.Unmarshal(value, &t) != nil || topic.CheckName(t.Name) != nil {
		return errRecord
	}
	k.noteTopic(uint16(id), t)
	return nil
}

// TakeFilters returns, once, the filters that were on disk, with their QoS. They are those
// that an outside broker has in our session, which it gives no way to ask about.
func (s *Store) TakeFilters() (filters map[string]byte) {
	filters, s.found.filters = s.found.filters, nil
	return filters
}

// PutFilter notes that the outside broker has a filter.
func (s *Store) PutFilter(filter string, qos byte) {
	s.put(prefix+kindFilter+"/"+filter, record{value: marshal(qos)})
}

// DeleteFilter notes that it no longer has.
func (s *Store) DeleteFilter(filter string) { s.remove(prefix + kindFilter + "/" + filter) }

func (s *Store) readFilter(filter string, value []byte) error {
	var qos byte
	if json.Unmarshal(value, &qos) != nil || qos > 2 || topic.CheckFilter(filter) != nil {
		return errRecord
	}
	if s.found.filters == nil {
		s.found.filters = map[string]byte{}
	}
	s.found.filters[filter] = qos
	return nil
}
