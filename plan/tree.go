package plan

import "slices"

// maxDepth bounds a chain of links, from one with no parent to its furthest descendant.
const maxDepth = 8

// parents returns the index of each link's parent, or -1 where it has none that is known.
func (s State) parents() []int {
	named := make(map[string]int, len(s.Links))
	for i := range s.Links {
		named[s.Links[i].Name] = i
	}
	parents := make([]int, len(s.Links))
	for i := range s.Links {
		parents[i] = -1
		if parent, ok := named[s.Links[i].Parent]; ok && s.Links[i].Parent != "" {
			parents[i] = parent
		}
	}
	return parents
}

func (s State) isParent(index int) bool {
	return slices.ContainsFunc(s.Links, func(l Link) bool { return l.Parent != "" && l.Parent == s.Links[index].Name })
}

// outermost returns the link at the top of a link's chain of parents, which must be valid.
func outermost(parents []int, index int) int {
	for parents[index] >= 0 {
		index = parents[index]
	}
	return index
}

// checkParent follows a link's chain of parents, which must end within maxDepth.
func (s State) checkParent(c *checker, parents []int, index int) {
	name := s.Links[index].Parent
	if name != "" && parents[index] < 0 {
		c.fail("parent", "there is no link named %s", quote(name))
	}
	depth := 1
	for at := parents[index]; at >= 0 && depth <= len(parents); at, depth = parents[at], depth+1 {
		if at == index {
			c.fail("parent", "%s leads back to this link, and a link cannot be inside itself", quote(name))
			return
		}
	}
	switch {
	case depth > len(parents): // the walk entered a cycle, which its own links report
	case depth > maxDepth:
		c.fail("parent", "links nest at most %d deep, and this one is at depth %d", maxDepth, depth)
	case s.Links[index].Broker != "":
		if top := s.Links[outermost(parents, index)]; s.brokerOf(top.Broker) != s.brokerOf(s.Links[index].Broker) {
			c.fail("broker", "must be left out, or be that of link %s, which this one is inside", quote(top.Name))
		}
	}
}
