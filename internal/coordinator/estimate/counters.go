package estimate

import (
	"time"

	"github.com/priodex/priodex/policy"
)

// counters is a gateway's latest snapshot.
type counters struct {
	at     time.Time
	topics map[string]policy.TopicStats
	sent   map[string][]uint64 // bytes, by link and class
}

func countersOf(now time.Time, stats policy.Stats) *counters {
	c := &counters{
		at:     now,
		topics: make(map[string]policy.TopicStats, len(stats.Topics)),
		sent:   make(map[string][]uint64, len(stats.Links)),
	}
	for _, topic := range stats.Topics {
		c.topics[topic.Name] = topic
	}
	for _, link := range stats.Links {
		for _, class := range link.Classes {
			c.sent[link.Name] = append(c.sent[link.Name], class.SentBytes)
		}
	}
	return c
}

// topicSince returns what a topic carried since this snapshot. A counter that
// fell has started again from zero.
func (c *counters) topicSince(now policy.TopicStats, seconds float64) tally {
	before := c.topics[now.Name]
	if now.Events < before.Events || now.Bytes < before.Bytes {
		before = policy.TopicStats{}
	}
	return tally{
		seconds: seconds,
		spread:  seconds,
		events:  float64(now.Events - before.Events),
		bytes:   float64(now.Bytes - before.Bytes),
		squares: max(0, now.SquaredBytes-before.SquaredBytes),
	}
}

// sentSince returns the bytes that each class of a link sent since this snapshot.
func (c *counters) sentSince(now policy.LinkStats) []float64 {
	before, sent := c.sent[now.Name], make([]float64, len(now.Classes))
	for i, class := range now.Classes {
		if i < len(before) && before[i] <= class.SentBytes {
			class.SentBytes -= before[i]
		}
		sent[i] = float64(class.SentBytes)
	}
	return sent
}
