package plan

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/priodex/priodex/internal/base/topic"
)

// FieldError is a problem with one field of the input. Several are joined by [errors.Join].
type FieldError struct {
	// Path leads to the field by its JSON names, such as "links[0].bandwidth".
	Path    string
	Problem string
}

func (e *FieldError) Error() string {
	if e.Path == "" {
		return e.Problem
	}
	return e.Path + ": " + e.Problem
}

// maxProblems bounds the errors that one validation reports.
const maxProblems = 20

// checker gathers problems. It spells out a path only for a field that has one.
type checker struct {
	path     []step
	problems []error
	// filters holds the valid filters seen so far, and subscribers counts those checked.
	filters     map[string]*filterUse
	subscribers int
}

// filterUse is the latest subscription to a filter.
type filterUse struct{ subscriber, index int }

// filter checks the current item's topic filter, unless it has passed before.
func (c *checker) filter(filter string) *filterUse {
	if use := c.filters[filter]; use != nil {
		return use
	}
	use := new(filterUse)
	if err := topic.CheckFilter(filter); err != nil {
		c.fail("topic", "%v", err)
	} else {
		c.filters[filter] = use
	}
	return use
}

type step struct {
	list  string
	index int
}

// each calls check for every index of a list, with the path leading to that item.
func (c *checker) each(list string, length int, check func(i int)) {
	depth := len(c.path)
	c.path = append(c.path, step{list: list})
	for i := 0; i < length && len(c.problems) < maxProblems; i++ {
		c.path[depth].index = i
		check(i)
	}
	c.path = c.path[:depth]
}

func (c *checker) fail(field, format string, args ...any) {
	var path strings.Builder
	for _, s := range c.path {
		fmt.Fprintf(&path, "%s[%d].", s.list, s.index)
	}
	c.problems = append(c.problems, &FieldError{strings.TrimSuffix(path.String()+field, "."), fmt.Sprintf(format, args...)})
}

func (c *checker) between(field string, value, least, most float64) {
	if !(value >= least && value <= most) { // so written that NaN fails
		c.outside(field, value, least, most)
	}
}

func (c *checker) outside(field string, value, least, most float64) {
	c.fail(field, "must be from %g to %g, not %g", least, most, value)
}

// fraction checks a share that cannot be the whole.
func (c *checker) fraction(field string, value float64) {
	if !(value >= 0 && value < 1) {
		c.fail(field, "must be a share from 0 to below 1, such as 0.1, not %g", value)
	}
}

func (c *checker) span(field string, value Duration) {
	if value < 0 {
		c.fail(field, "cannot be negative, as %v is", value)
	}
}

func (c *checker) name(field, name string) {
	switch {
	case name == "":
		c.fail(field, "is required")
	case len(name) > MaxNameLength:
		c.fail(field, "is at most %d bytes, and this one has %d", MaxNameLength, len(name))
	case !utf8.ValidString(name):
		c.fail(field, "must be valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		c.fail(field, "cannot contain control characters, as %s does", quote(name))
	}
}

// unique notes that the current item has a key, and fails if an earlier item had it.
func unique[K comparable](c *checker, seen map[K]int, field string, key K) {
	here := c.path[len(c.path)-1]
	if first, ok := seen[key]; ok {
		c.fail(field, "%s is already in %s[%d]", quote(fmt.Sprint(key)), here.list, first)
		return
	}
	seen[key] = here.index
}

// oneOf checks a choice that may be left empty.
func oneOf[T ~string](c *checker, field string, value T, choices ...T) {
	if value == "" || slices.Contains(choices, value) {
		return
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	c.fail(field, "must be one of %s, not %s", strings.Join(names, ", "), quote(string(value)))
}

func validate(check func(*checker)) error {
	c := checker{filters: map[string]*filterUse{}}
	check(&c)
	return errors.Join(c.problems...)
}
