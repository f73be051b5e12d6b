// Package topic checks and matches MQTT topic names and filters.
package topic

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// MaxLength bounds a name or filter, in bytes.
const MaxLength = 1024

// HasWildcard reports whether filter can match more than one name.
func HasWildcard(filter string) bool { return strings.ContainsAny(filter, "+#") }

// CheckName says why name cannot be published to, or returns nil.
func CheckName(name string) error {
	if HasWildcard(name) {
		return errors.New("a topic name cannot contain the wildcards + or #")
	}
	return CheckFilter(name)
}

// CheckFilter says why filter cannot be subscribed to, or returns nil.
func CheckFilter(filter string) error {
	switch {
	case filter == "":
		return errors.New("a topic cannot be empty")
	case len(filter) > MaxLength:
		return fmt.Errorf("a topic is at most %d bytes, and this one has %d", MaxLength, len(filter))
	case !utf8.ValidString(filter):
		return errors.New("a topic must be valid UTF-8")
	case strings.ContainsFunc(filter, isForbidden):
		return errors.New("a topic cannot contain control characters or Unicode noncharacters")
	}
	for rest, more := filter, true; more; {
		var level string
		level, rest, more = strings.Cut(rest, "/")
		if len(level) > 1 && HasWildcard(level) {
			return fmt.Errorf("a wildcard must be a whole level, unlike %q", level)
		}
		if level == "#" && more {
			return errors.New("the wildcard # must be the last level")
		}
	}
	return nil
}

// isForbidden lists what MQTT 3.1.1 §1.5.3 lets a broker close the connection for.
func isForbidden(r rune) bool {
	return r < 0x20 || r >= 0x7f && r <= 0x9f || r >= 0xfdd0 && r <= 0xfdef || r&0xfffe == 0xfffe
}

// Covers reports whether filter matches every name that other matches. Other
// may be a plain name or a filter itself.
func Covers(filter, other string) bool {
	// A leading wildcard does not reach the broker's own $ topics.
	if strings.HasPrefix(other, "$") && !strings.HasPrefix(filter, "$") {
		return false
	}
	for {
		want, filterRest, filterMore := strings.Cut(filter, "/")
		have, otherRest, otherMore := strings.Cut(other, "/")
		switch {
		case want == "#":
			return true
		case have == "#", want != "+" && want != have:
			return false
		case !otherMore:
			return !filterMore || filterRest == "#"
		case !filterMore:
			return false
		}
		filter, other = filterRest, otherRest
	}
}

// Intersect returns the filter that matches what both a and b match, if they have a name in common.
func Intersect(a, b string) (both string, ok bool) {
	if strings.HasPrefix(a, "$") != strings.HasPrefix(b, "$") {
		return "", false
	}
	common := make([]byte, 0, 64)
	for {
		levelA, restA, moreA := strings.Cut(a, "/")
		levelB, restB, moreB := strings.Cut(b, "/")
		switch {
		case levelA == "#":
			return string(append(common, b...)), true
		case levelB == "#":
			return string(append(common, a...)), true
		case levelA == "+":
			common = append(common, levelB...)
		case levelB == "+" || levelA == levelB:
			common = append(common, levelA...)
		default:
			return "", false
		}
		if !moreA || !moreB {
			if moreA && restA != "#" || moreB && restB != "#" {
				return "", false
			}
			return string(common), len(common) > 0
		}
		common, a, b = append(common, '/'), restA, restB
	}
}
