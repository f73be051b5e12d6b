package check

import (
	"time"

	"github.com/priodex/priodex/internal/base/ring"
)

const (
	// maxRecord leaves room for the headers of a Resend in the largest datagram.
	maxRecord = 65400
	// eventCost is what the history charges for an event beyond its record.
	eventCost = 160
)

// Event is an entry of the history.
type Event struct {
	// record is the topic and payload as a Resend carries them, encoded once for
	// every client that asks. It is nil once the event has left the history.
	record       []byte
	topic        *topicHistory
	arrived      time.Time
	older, newer *Event
	resent       bool
}

type topicHistory struct {
	name   string
	events ring.Ring[*Event]
	// scan and latestOnly serve one pass of Ledger.markSuperseded.
	scan       uint64
	latestOnly bool
}

// history holds the recent events of each topic, and all of them in order of arrival.
type history struct {
	limits         Limits
	topics         map[string]*topicHistory
	oldest, newest *Event
	bytes          int
}

func (h *history) add(now time.Time, name string, payload []byte) *Event {
	size := 2 + len(name) + len(payload)
	if size > maxRecord {
		return &Event{} // numbered, so that its loss is at least reported
	}
	topic := h.topics[name]
	if topic == nil {
		topic = &topicHistory{name: name}
		h.topics[name] = topic
	}
	record := append(appendText(make([]byte, 0, size), name), payload...)
	event := &Event{record: record, topic: topic, arrived: now, older: h.newest}
	if h.newest == nil {
		h.oldest = event
	} else {
		h.newest.newer = event
	}
	h.newest = event
	h.bytes += eventCost + len(record)
	topic.events.Push(event)
	if topic.events.Len() > h.limits.TopicEvents {
		h.dropOldest(topic)
	}
	h.expire(now)
	return event
}

func (h *history) expire(now time.Time) {
	for h.oldest != nil && (h.bytes > h.limits.HistoryBytes || now.Sub(h.oldest.arrived) > h.limits.HistoryAge) {
		h.dropOldest(h.oldest.topic)
	}
}

func (h *history) dropOldest(topic *topicHistory) {
	event := topic.events.Pop()
	topic.events.Shrink()
	if topic.events.Len() == 0 {
		delete(h.topics, topic.name)
	}
	if event.older == nil {
		h.oldest = event.newer
	} else {
		event.older.newer = event.newer
	}
	if event.newer == nil {
		h.newest = event.older
	} else {
		event.newer.older = event.older
	}
	h.bytes -= eventCost + len(event.record)
	*event = Event{}
}
