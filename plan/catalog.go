package plan

import (
	"strings"

	"github.com/priodex/priodex/internal/base/topic"
)

// filterID numbers a distinct topic filter. The known topics' names come
// first, in the order of the state, then the one for all unknown names, then the wildcards.
type filterID int32

// catalog knows which topics each distinct filter matches.
type catalog struct {
	topics    []Topic
	ids       map[string]filterID
	wildcards []string
	// matches lists, for each wildcard, its topics that have traffic.
	matches [][]filterID
}

func newCatalog(topics []Topic) *catalog {
	c := &catalog{topics: topics, ids: make(map[string]filterID, len(topics))}
	for i := range topics {
		c.ids[topics[i].Name] = filterID(i)
	}
	return c
}

func (c *catalog) unknown() filterID { return filterID(len(c.topics)) }

func (c *catalog) size() int { return len(c.topics) + 1 + len(c.wildcards) }

func (c *catalog) isWildcard(id filterID) bool { return id > c.unknown() }

// isActive reports whether id is the name of a topic that has traffic.
func (c *catalog) isActive(id filterID) bool {
	const leastRate = 1e-9
	return id < c.unknown() && c.topics[id].Rate >= leastRate
}

func (c *catalog) mayHaveTraffic(id filterID) bool { return c.isWildcard(id) || c.isActive(id) }

func (c *catalog) intern(filter string) filterID {
	if id, ok := c.ids[filter]; ok {
		return id
	}
	if !topic.HasWildcard(filter) {
		return c.unknown()
	}
	id := filterID(c.size())
	c.ids[filter], c.wildcards = id, append(c.wildcards, filter)
	return id
}

func (c *catalog) matchesOf(wildcard filterID) []filterID { return c.matches[wildcard-c.unknown()-1] }

// eachTopic visits the topics with traffic that a filter matches, once match has run.
func (c *catalog) eachTopic(id filterID, visit func(filterID)) {
	if c.isActive(id) {
		visit(id)
	} else if c.isWildcard(id) {
		for _, matched := range c.matchesOf(id) {
			visit(matched)
		}
	}
}

// match walks each topic through a tree of the wildcards interned so far, so
// that its cost follows the matches and not filters times topics.
func (c *catalog) match() {
	c.matches = make([][]filterID, len(c.wildcards))
	if len(c.wildcards) == 0 {
		return
	}
	root := new(filterNode)
	for i, filter := range c.wildcards {
		node := root
		for level := range strings.SplitSeq(filter, "/") {
			node = node.child(level)
		}
		node.matches = &c.matches[i]
	}
	for id := range c.unknown() {
		if name := c.topics[id].Name; c.isActive(id) {
			root.walk(id, name, strings.HasPrefix(name, "$"))
		}
	}
}

type filterNode struct {
	named            map[string]*filterNode
	anyLevel, anyEnd *filterNode
	// matches is set where a filter ends.
	matches *[]filterID
}

func (n *filterNode) child(level string) *filterNode {
	if level == "+" || level == "#" {
		slot := &n.anyLevel
		if level == "#" {
			slot = &n.anyEnd
		}
		if *slot == nil {
			*slot = new(filterNode)
		}
		return *slot
	}
	if n.named == nil {
		n.named = map[string]*filterNode{}
	}
	if n.named[level] == nil {
		n.named[level] = new(filterNode)
	}
	return n.named[level]
}

// walk records a topic with every filter below n that matches the rest of its
// name. A wildcard does not match the first level of a broker's own topic.
func (n *filterNode) walk(id filterID, rest string, brokersOwn bool) {
	level, rest, more := strings.Cut(rest, "/")
	next := [2]*filterNode{n.named[level]}
	if !brokersOwn {
		n.anyEnd.record(id)
		next[1] = n.anyLevel
	}
	for _, child := range next {
		switch {
		case child == nil:
		case more:
			child.walk(id, rest, false)
		default:
			child.record(id)
			child.anyEnd.record(id)
		}
	}
}

func (n *filterNode) record(id filterID) {
	if n != nil && n.matches != nil {
		*n.matches = append(*n.matches, id)
	}
}
