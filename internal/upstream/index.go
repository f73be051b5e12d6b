package upstream

import "github.com/priodex/priodex/internal/base/topic"

// index finds the filters that match a topic name.
type index struct {
	byName    map[string]*filter
	wildcards topic.Trie[*filter]
}

func (x *index) add(f *filter) {
	if x.byName[f.name] = f; topic.HasWildcard(f.name) {
		*x.wildcards.At(f.name) = f
	}
}

func (x *index) remove(f *filter) {
	delete(x.byName, f.name)
	x.wildcards.Delete(f.name)
}

// appendMatches adds the filters that match name.
func (x *index) appendMatches(found []*filter, name string) []*filter {
	if topic.HasWildcard(name) { // no broker should send it
		return found
	}
	if f := x.byName[name]; f != nil {
		found = append(found, f)
	}
	x.wildcards.Match(name, func(f *filter) { found = append(found, f) })
	return found
}
