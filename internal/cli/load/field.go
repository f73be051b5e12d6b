package load

import (
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// escapeMark starts a topic or payload that is written with the escapes of a URL, such as %20.
const escapeMark = "percent:"

// escapeField protects what would not survive as CSV text, or what a spreadsheet would run as a formula.
func escapeField(text string) string {
	safe := utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }) &&
		strings.TrimSpace(text) == text && !strings.HasPrefix(text, escapeMark)
	if safe && strings.IndexAny(text, "=+-@") == 0 {
		_, err := strconv.ParseFloat(text, 64)
		safe = err == nil
	}
	if safe {
		return text
	}
	return escapeMark + url.PathEscape(text)
}

func unescapeField(field string) string {
	if escaped, marked := strings.CutPrefix(field, escapeMark); marked {
		if text, err := url.PathUnescape(escaped); err == nil {
			return text
		}
	}
	return field
}
