package gateway

import "strings"

// trie holds subscriptions by the levels of their filters. Its zero value is empty.
type trie struct {
	children      map[string]*trie
	subscriptions []*subscription
}

// add returns how many nodes it made.
func (t *trie) add(sub *subscription) (nodes int) {
	for level := range strings.SplitSeq(sub.filter, "/") {
		if t.children == nil {
			t.children = map[string]*trie{}
		}
		if t.children[level] == nil {
			t.children[level] = &trie{}
			nodes++
		}
		t = t.children[level]
	}
	sub.index = len(t.subscriptions)
	t.subscriptions = append(t.subscriptions, sub)
	return nodes
}

// remove returns how many nodes it freed.
func (t *trie) remove(sub *subscription) (nodes int) { return t.removeBelow(sub.filter, sub) }

func (t *trie) removeBelow(path string, sub *subscription) (nodes int) {
	level, rest, more := strings.Cut(path, "/")
	child := t.children[level]
	if more {
		nodes = child.removeBelow(rest, sub)
	} else {
		child.subscriptions[len(child.subscriptions)-1].index = sub.index
		child.subscriptions = swapRemove(child.subscriptions, sub.index)
	}
	if len(child.children) == 0 && len(child.subscriptions) == 0 {
		delete(t.children, level)
		nodes++
	}
	return nodes
}

// match visits each subscription whose filter matches a topic name.
func (t *trie) match(name string, visit func(*subscription)) {
	// A leading wildcard does not reach the broker's own $ topics.
	t.matchBelow(name, !strings.HasPrefix(name, "$"), visit)
}

func (t *trie) matchBelow(path string, wildcards bool, visit func(*subscription)) {
	level, rest, more := strings.Cut(path, "/")
	next := [2]*trie{t.children[level]}
	if wildcards {
		t.children["#"].visitOwn(visit)
		next[1] = t.children["+"]
	}
	for _, child := range next {
		switch {
		case child == nil:
		case more:
			child.matchBelow(rest, true, visit)
		default:
			child.visitOwn(visit)
			child.children["#"].visitOwn(visit) // "a/#" matches "a" too
		}
	}
}

func (t *trie) visitOwn(visit func(*subscription)) {
	if t != nil {
		for _, sub := range t.subscriptions {
			visit(sub)
		}
	}
}

// swapRemove deletes list[i] by moving the last item into its place.
func swapRemove[T any](list []T, i int) []T {
	last := len(list) - 1
	list[i] = list[last]
	clear(list[last:])
	return list[:last]
}
