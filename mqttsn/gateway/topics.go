package gateway

import (
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

const (
	// A topic is forgotten after it has been idle this long, or the shorter time if a table is nearly full.
	topicIdle        = 10 * time.Minute
	topicIdleCrowded = 2 * time.Second
	// sweepWork bounds the topics and feeds looked at in one round of chores.
	sweepWork = 1 << 14
)

// topicTable holds the topic names in use.
type topicTable struct {
	byName map[string]*topicState
	// list and stats are parallel, so that the counters can be copied in one piece.
	list  []*topicState
	stats []TopicStats
	feeds int
	// wildcards rises whenever a wildcard subscription comes or goes.
	wildcards    uint64
	sweep        int
	crowdedUntil time.Duration
	lastTicket   uint8
}

// topicState caches who gets a topic, so that the trie is searched only after a change.
type topicState struct {
	name  string
	index int
	// feeds starts with those that a subscription matches, of which there are routed.
	feeds  []*feed
	routed int
	// The routing is current while fresh is set and wildcards equals the table's.
	fresh     bool
	wildcards uint64
	usedAt    time.Duration
}

// feed is one topic as one client knows it: its id, its treatment and its tickets.
type feed struct {
	session *session
	topic   *topicState
	index   int32
	// pending counts the events that are held, queued or in flight, and held the held ones of QoS 0.
	pending, held int32
	// verdict is current while version equals the session's.
	version uint32
	verdict
	id uint16
	// alias replaces id if the client subscribed by a predefined id or a short name.
	alias        alias
	registration registration
	qos          mqttsn.QoS
	ticket       uint8
	// pinned says that the client registered the topic, and so may use the id at any time.
	pinned bool
}

type alias struct {
	kind mqttsn.TopicKind
	id   uint16
}

func (f *feed) isRouted() bool { return int(f.index) < f.topic.routed }

// usable reports whether the client would understand an event of this feed.
func (f *feed) usable() bool { return f.registration == registered || f.alias.kind != mqttsn.Normal }

func (f *feed) wireID() alias {
	if f.alias.kind != mqttsn.Normal {
		return f.alias
	}
	return alias{mqttsn.Normal, f.id}
}

// topicNamed finds or adds a topic. It returns nil when the table is full.
func (c *core) topicNamed(name string) *topicState {
	table := &c.topics
	t := table.byName[name]
	if t == nil {
		if len(table.list) >= c.config.Limits.Topics {
			c.crowded()
			return nil
		}
		t = &topicState{name: name, index: len(table.list)}
		table.byName[name], table.list = t, append(table.list, t)
		table.stats = append(table.stats, TopicStats{Name: name})
	}
	t.usedAt = c.now
	return t
}

// feedOf finds or adds a feed. It returns nil when there is no room, or no topic.
func (c *core) feedOf(s *session, t *topicState) *feed {
	if f := s.feeds[t]; f != nil || t == nil {
		return f
	}
	if c.topics.feeds >= c.config.Limits.TopicIDs || len(s.feeds) >= maxTopicID {
		c.crowded()
		return nil
	}
	// Each feed starts at another ticket, so that an event is not shed for all its clients at once.
	c.topics.lastTicket = nextTicket(c.topics.lastTicket)
	f := &feed{session: s, topic: t, index: int32(len(t.feeds)), id: s.freeTopicID(), ticket: c.topics.lastTicket, version: s.version - 1}
	s.feeds[t], t.feeds = f, append(t.feeds, f)
	if s.feedsByID != nil {
		s.feedsByID[f.id] = f
	}
	c.topics.feeds++
	return f
}

// freeTopicID goes round all the ids before it reuses one, so that a stale id names nothing.
func (s *session) freeTopicID() uint16 {
	if s.feedsByID == nil && s.lastTopicID < maxTopicID {
		s.lastTopicID++
		return s.lastTopicID
	}
	for {
		if s.lastTopicID = s.lastTopicID%maxTopicID + 1; s.feedWithID(s.lastTopicID) == nil {
			return s.lastTopicID
		}
	}
}

func (s *session) feedWithID(id uint16) *feed {
	if s.feedsByID == nil {
		s.feedsByID = make(map[uint16]*feed, len(s.feeds))
		for _, f := range s.feeds {
			s.feedsByID[f.id] = f
		}
	}
	return s.feedsByID[id]
}

func (c *core) crowded() {
	c.discard(topicLimit)
	c.topics.crowdedUntil = c.now + time.Minute
}

func (c *core) removeFeed(f *feed) {
	t := f.topic
	if f.isRouted() {
		t.routed--
		t.swap(int(f.index), t.routed)
		t.fresh = false
	}
	t.swap(int(f.index), len(t.feeds)-1)
	t.feeds = swapRemove(t.feeds, len(t.feeds)-1)
	delete(f.session.feeds, t)
	delete(f.session.feedsByID, f.id)
	c.topics.feeds--
}

func (t *topicState) swap(i, j int) {
	t.feeds[i], t.feeds[j] = t.feeds[j], t.feeds[i]
	t.feeds[i].index, t.feeds[j].index = int32(i), int32(j)
}

// route returns the feeds that get a topic's events: one for each client,
// however many of its filters match, at the highest QoS among them.
func (c *core) route(t *topicState) []*feed {
	if t.fresh && t.wildcards == c.topics.wildcards {
		return t.feeds[:t.routed]
	}
	t.fresh, t.wildcards, t.routed = true, c.topics.wildcards, 0
	c.subscriptions.match(t.name, func(sub *subscription) {
		f := c.feedOf(sub.session, t)
		if f == nil {
			t.fresh = false // so that the next event tries again, and is counted
			return
		}
		if !f.isRouted() {
			t.swap(int(f.index), t.routed)
			t.routed++
			f.qos = 0
		}
		f.qos = max(f.qos, sub.qos)
	})
	return t.feeds[:t.routed]
}

// reroute has the topics that a filter matches routed afresh.
func (c *core) reroute(filter string) {
	if topic.HasWildcard(filter) {
		c.topics.wildcards++
	} else if t := c.topics.byName[filter]; t != nil {
		t.fresh = false
	}
}

// forgetIdleTopics goes through a part of the table at each call, so that
// wildcard subscribers can follow names that never repeat.
func (c *core) forgetIdleTopics() {
	table, idle := &c.topics, topicIdle
	if limits := c.config.Limits; c.now < table.crowdedUntil || len(table.list) > limits.Topics*3/4 || table.feeds > limits.TopicIDs*3/4 {
		idle = topicIdleCrowded
	}
	if table.sweep <= 0 {
		table.sweep = len(table.list)
	}
	for work := 0; table.sweep > 0 && work < sweepWork; work++ {
		table.sweep--
		t := table.list[table.sweep]
		if c.now-t.usedAt < idle {
			continue
		}
		work += len(t.feeds)
		for i := len(t.feeds) - 1; i >= 0; i-- {
			if f := t.feeds[i]; !f.needed() {
				c.removeFeed(f)
			}
		}
		if len(t.feeds) == 0 {
			delete(table.byName, t.name)
			table.list[len(table.list)-1].index = t.index
			table.list, table.stats = swapRemove(table.list, t.index), swapRemove(table.stats, t.index)
		}
	}
}

func (f *feed) needed() bool {
	s := f.session
	return f.pinned || f.pending > 0 || f.registration == registering || s.subscriptions[f.topic.name] != nil
}
