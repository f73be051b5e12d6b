package plan

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/priodex/priodex/internal/base/topic"
)

// maxComparisons bounds the search for mistyped filters, which a service repeats with every plan.
const maxComparisons = 100_000

// warnOfTypos names the filters that match no known topic, but nearly match one.
// The others are likely to be for topics that have not been published yet.
func (n *network) warnOfTypos(p *Plan) {
	var typos examples
	var plainNames []string
	looked := map[string]bool{}
	consider := func(filter string, owner func() string) {
		if looked[filter] || len(looked)*len(n.Topics) >= maxComparisons {
			return
		}
		for i := len(plainNames); i < min(len(n.Topics), maxComparisons); i++ {
			plainNames = append(plainNames, plainSpelling(n.Topics[i].Name))
		}
		looked[filter] = true
		if nearest, ok := n.nearest(filter, plainNames); ok {
			typos.note(func() string { return fmt.Sprintf("%s of %s is near %s", quote(filter), owner(), quote(nearest)) })
		}
	}
	for _, receivers := range n.receivers {
		for _, r := range receivers {
			for i := range r.demands {
				if d := &r.demands[i]; d.filter == n.unknown() || n.isWildcard(d.filter) && len(n.matchesOf(d.filter)) == 0 {
					consider(d.Topic, func() string { return quote(r.ID) })
				}
			}
		}
	}
	for i, rule := range n.Rules {
		if _, named := n.ids[rule.Topic]; !named {
			consider(rule.Topic, func() string { return fmt.Sprintf("rules[%d]", i) })
		}
	}
	typos.warn(p, "", "filters match no known topic, and may be mistyped")
}

// nearest returns a topic that the filter would match but for its spelling or one slip. It finds none if a topic does match.
func (n *network) nearest(filter string, plainNames []string) (name string, ok bool) {
	for i := range plainNames {
		if topic.Covers(filter, n.Topics[i].Name) {
			return "", false
		}
	}
	plain := plainSpelling(filter)
	for i, candidate := range plainNames {
		switch filled := fillWildcards(plain, candidate); {
		case filled == candidate && !strings.HasPrefix(candidate, "$"):
			return n.Topics[i].Name, true
		case !ok && oneSlipApart(filled, candidate):
			name, ok = n.Topics[i].Name, true
		}
	}
	return name, ok
}

// plainSpelling takes away what is easy to overlook: case, spaces, invisible characters and stray slashes.
func plainSpelling(name string) string {
	name = strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r) || !unicode.IsGraphic(r):
			return -1
		case r == '\\':
			return '/'
		case r == '*':
			return '+'
		}
		return unicode.ToLower(r)
	}, name)
	return strings.Trim(strings.ReplaceAll(name, "//", "/"), "/")
}

// fillWildcards puts the name's own levels in place of a filter's wildcards.
func fillWildcards(filter, name string) string {
	if !topic.HasWildcard(filter) {
		return filter
	}
	var filled strings.Builder
	for level := range strings.SplitSeq(filter, "/") {
		own, rest, _ := strings.Cut(name, "/")
		switch level {
		case "+":
			level = own
		case "#":
			level = name
		}
		filled.WriteString(level + "/")
		name = rest
	}
	return strings.TrimRight(filled.String(), "/")
}

// oneSlipApart reports whether a character was added, dropped, replaced or swapped
// with the next. Digits and short levels tell sibling topics apart, and do not count.
func oneSlipApart(a, b string) bool {
	head, tail := 0, 0
	for head < min(len(a), len(b)) && a[head] == b[head] {
		head++
	}
	for head+tail < min(len(a), len(b)) && a[len(a)-1-tail] == b[len(b)-1-tail] {
		tail++
	}
	x, y := a[head:len(a)-tail], b[head:len(b)-tail]
	swapped := len(x) == 2 && len(y) == 2 && x[0] == y[1] && x[1] == y[0]
	if max(len(x), len(y)) != 1 && !swapped || strings.ContainsAny(x+y, "0123456789") {
		return false
	}
	const shortestWord = 4
	level, _, _ := strings.Cut(b[strings.LastIndexByte(b[:head], '/')+1:], "/")
	return len(level) >= shortestWord
}
