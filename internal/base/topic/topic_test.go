package topic

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestCovers(t *testing.T) {
	for _, c := range []struct {
		filter, other string
		want          bool
	}{
		{"a/b", "a/b", true}, {"a/b", "a", false}, {"a", "a/b", false},
		{"a/#", "a", true}, {"a/#", "a/+/c", true}, {"a/+", "a/#", false},
		{"a/+", "a/", true}, {"a/+", "a", false}, {"a/b", "a/+", false},
		{"#", "$SYS/load", false}, {"+/load", "$SYS/load", false}, {"$SYS/#", "$SYS/load", true},
	} {
		assert.Equal(t, c.want, Covers(c.filter, c.other), "%q over %q", c.filter, c.other)
	}
}

func TestCheckNamesTheCause(t *testing.T) {
	for filter, cause := range map[string]string{
		"": "empty", "a/#/b": "last level", "a+/b": "whole level", "a\x00": "control",
		"\xff": "UTF-8", strings.Repeat("a", MaxLength+1): "at most",
	} {
		assert.ErrorContains(t, CheckFilter(filter), cause)
	}
	assert.ErrorContains(t, CheckName("a/+"), "wildcards")
	assert.NoError(t, CheckFilter("+/é/#"))
}

func FuzzFilterCoversItself(f *testing.F) {
	f.Add("a/+/#")
	f.Fuzz(func(t *testing.T, filter string) {
		if CheckFilter(filter) == nil {
			assert.True(t, Covers(filter, filter))
			assert.True(t, Covers(filter, strings.NewReplacer("+", "x", "#", "y/z").Replace(filter)))
		}
	})
}

func TestIntersect(t *testing.T) {
	for pair, want := range map[[2]string]string{
		{"hall/1/#", "hall/+/alarm"}: "hall/1/alarm", {"#", "a/+"}: "a/+", {"a/#", "a"}: "a",
		{"+/b/#", "a/+/#"}: "a/b/#", {"a/b", "a/c"}: "", {"a/+", "a/b/c"}: "", {"#", "$SYS/#"}: "",
	} {
		for _, order := range [][2]string{pair, {pair[1], pair[0]}} {
			got, ok := Intersect(order[0], order[1])
			if assert.Equal(t, want != "", ok, order) && ok {
				assert.Equal(t, want, got)
			}
		}
	}
}
