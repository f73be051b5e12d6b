package topic

import "strings"

// Trie holds a value for each of a set of valid filters, and finds those that
// match a name. Its zero value is empty.
type Trie[V any] struct {
	root  node[V]
	nodes int
}

type node[V any] struct {
	children map[string]*node[V]
	value    V
	set      bool
}

// Nodes returns the number of distinct levels, which is what the trie's memory follows.
func (t *Trie[V]) Nodes() int { return t.nodes }

// At returns the value of a filter, and adds a zero one if there is none. The
// pointer holds until the filter is deleted.
func (t *Trie[V]) At(filter string) *V {
	n := &t.root
	for level := range strings.SplitSeq(filter, "/") {
		if n.children == nil {
			n.children = map[string]*node[V]{}
		}
		if n.children[level] == nil {
			n.children[level] = &node[V]{}
			t.nodes++
		}
		n = n.children[level]
	}
	n.set = true
	return &n.value
}

// Delete removes a filter, if it is there.
func (t *Trie[V]) Delete(filter string) { t.nodes -= t.root.delete(filter) }

func (n *node[V]) delete(path string) (freed int) {
	level, rest, more := strings.Cut(path, "/")
	child := n.children[level]
	switch {
	case child == nil:
		return 0
	case more:
		freed = child.delete(rest)
	default:
		*child = node[V]{children: child.children}
	}
	if !child.set && len(child.children) == 0 {
		delete(n.children, level)
		freed++
	}
	return freed
}

// Match visits the value of each filter that matches a topic name.
func (t *Trie[V]) Match(name string, visit func(V)) {
	// A leading wildcard does not reach the broker's own $ topics.
	t.root.match(name, !strings.HasPrefix(name, "$"), visit)
}

func (n *node[V]) match(path string, wildcards bool, visit func(V)) {
	level, rest, more := strings.Cut(path, "/")
	next := [2]*node[V]{n.children[level]}
	if wildcards {
		n.children["#"].visit(visit)
		next[1] = n.children["+"]
	}
	for _, child := range next {
		switch {
		case child == nil:
		case more:
			child.match(rest, true, visit)
		default:
			child.visit(visit)
			child.children["#"].visit(visit) // "a/#" matches "a" too
		}
	}
}

func (n *node[V]) visit(visit func(V)) {
	if n != nil && n.set {
		visit(n.value)
	}
}

// Overlap visits the value of each filter that has a name in common with the given one.
func (t *Trie[V]) Overlap(filter string, visit func(V)) { t.root.overlap(filter, true, visit) }

func (n *node[V]) overlap(path string, top bool, visit func(V)) {
	level, rest, more := strings.Cut(path, "/")
	step := func(name string, child *node[V]) {
		switch {
		case child == nil, top && strings.HasPrefix(name, "$") != strings.HasPrefix(level, "$"):
		case level == "#" || name == "#":
			child.visit(visit)
			child.overlap("#", false, visit)
		case more:
			if rest == "#" {
				child.visit(visit)
			}
			child.overlap(rest, false, visit)
		default:
			child.visit(visit)
			child.children["#"].visit(visit)
		}
	}
	if level == "#" || level == "+" {
		for name, child := range n.children {
			step(name, child)
		}
		return
	}
	for _, name := range [...]string{level, "+", "#"} {
		step(name, n.children[name])
	}
}

// Get returns the value of a filter, if it is there.
func (t *Trie[V]) Get(filter string) (value V, found bool) {
	n := &t.root
	for level := range strings.SplitSeq(filter, "/") {
		if n = n.children[level]; n == nil {
			return value, false
		}
	}
	return n.value, n.set
}
