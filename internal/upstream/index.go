package upstream

import (
	"strings"

	"github.com/priodex/priodex/internal/base/topic"
)

// index finds the filters that match a topic name.
type index struct {
	byName    map[string]*filter
	wildcards node
}

type node struct {
	filter   *filter
	children map[string]*node
}

func (x *index) add(f *filter) {
	x.byName[f.name] = f
	if !topic.HasWildcard(f.name) {
		return
	}
	n := &x.wildcards
	for level := range strings.SplitSeq(f.name, "/") {
		if n.children == nil {
			n.children = map[string]*node{}
		}
		if n.children[level] == nil {
			n.children[level] = &node{}
		}
		n = n.children[level]
	}
	n.filter = f
}

func (x *index) remove(f *filter) {
	delete(x.byName, f.name)
	if topic.HasWildcard(f.name) {
		x.wildcards.remove(f.name)
	}
}

func (n *node) remove(path string) {
	level, rest, more := strings.Cut(path, "/")
	child := n.children[level]
	if more {
		child.remove(rest)
	} else {
		child.filter = nil
	}
	if child.filter == nil && len(child.children) == 0 {
		delete(n.children, level)
	}
}

// appendMatches adds the filters that match name.
func (x *index) appendMatches(found []*filter, name string) []*filter {
	if topic.HasWildcard(name) { // no broker should send it
		return found
	}
	if f := x.byName[name]; f != nil {
		found = append(found, f)
	}
	return x.wildcards.appendMatches(found, name, !strings.HasPrefix(name, "$"))
}

func (n *node) appendMatches(found []*filter, path string, wild bool) []*filter {
	level, rest, more := strings.Cut(path, "/")
	next := [2]*node{n.children[level]}
	if wild {
		found, next[1] = n.children["#"].appendOwn(found), n.children["+"]
	}
	for _, child := range next {
		switch {
		case child == nil:
		case more:
			found = child.appendMatches(found, rest, true)
		default:
			found = child.children["#"].appendOwn(child.appendOwn(found))
		}
	}
	return found
}

func (n *node) appendOwn(found []*filter) []*filter {
	if n == nil || n.filter == nil {
		return found
	}
	return append(found, n.filter)
}
