package topic

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestTrieAgreesWithPlainMatching(t *testing.T) {
	path := func(levels ...string) *rapid.Generator[string] {
		return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(levels), 1, 3), func(l []string) string { return strings.Join(l, "/") }).
			Filter(func(s string) bool { return CheckFilter(s) == nil })
	}
	rapid.Check(t, func(t *rapid.T) {
		var trie Trie[string]
		held := map[string]bool{}
		for _, filter := range rapid.SliceOfN(path("a", "$c", "", "+", "#"), 0, 30).Draw(t, "filters") {
			if held[filter] = !held[filter]; held[filter] {
				*trie.At(filter) = filter
			} else {
				trie.Delete(filter)
			}
		}
		name := path("a", "b", "$c", "").Draw(t, "name")
		other := path("a", "b", "$c", "", "+", "#").Draw(t, "other")
		var want, got, wantOverlaps, overlaps []string
		trie.Overlap(other, func(filter string) { overlaps = append(overlaps, filter) })
		trie.Match(name, func(filter string) { got = append(got, filter) })
		for filter, present := range held {
			if present && Covers(filter, name) {
				want = append(want, filter)
			}
			if both, ok := Intersect(filter, other); present && (ok || both == "" && Covers(filter, "") && Covers(other, "")) {
				wantOverlaps = append(wantOverlaps, filter)
			}
			trie.Delete(filter)
		}
		require.ElementsMatch(t, wantOverlaps, overlaps)
		require.ElementsMatch(t, want, got)
		require.Zero(t, trie.Nodes())
	})
}
