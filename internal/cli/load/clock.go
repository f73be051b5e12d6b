package load

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// traceClock turns a column of times into offsets from the first.
type traceClock struct {
	commaSeparated  bool
	started         bool
	first, previous time.Time
	// The kind of time and the decimal mark seen so far, which must not change.
	kind, mark string
}

var (
	decimal = regexp.MustCompile(`^[+-]?\d*([.,]?)\d+([eE][+-]?\d+)?$`)
	// grouped could be thousands as well as a fraction.
	grouped = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)

	dateLayouts = []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04:05", time.DateTime, time.TimeOnly}
)

// decimalMark reports whether text is a number, and with which mark. Most are plain enough to spare the pattern.
func decimalMark(text string) (mark string, ok bool) {
	digits := func(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
	if whole, fraction, _ := strings.Cut(text, "."); digits(whole) && digits(fraction) {
		return ".", true
	}
	if match := decimal.FindStringSubmatch(text); match != nil {
		return match[1], true
	}
	return "", false
}

func (c *traceClock) read(text string) (time.Duration, error) {
	moment, kind, err := c.parse(text)
	if err != nil {
		return 0, err
	}
	if !c.started {
		c.started, c.first, c.previous, c.kind = true, moment, moment, kind
	}
	switch {
	case kind != c.kind:
		return 0, fmt.Errorf("time %q is %s, but the first row has %s", text, kind, c.kind)
	case moment.Before(c.previous):
		return 0, fmt.Errorf("time %q is before that of the row above; sort the trace by time", text)
	}
	c.previous = moment
	return moment.Sub(c.first), nil
}

func (c *traceClock) parse(text string) (moment time.Time, kind string, err error) {
	const offset = "a number of seconds"
	if mark, ok := decimalMark(text); ok {
		if mark == "," && c.commaSeparated && c.mark != "," && grouped.MatchString(text) {
			return moment, "", fmt.Errorf("time %q could be a fraction or thousands; write it with a decimal point and no grouping", text)
		}
		if mark != "" && c.mark != "" && mark != c.mark {
			return moment, "", fmt.Errorf("time %q has %q where earlier rows have %q; use one decimal mark and no grouping", text, mark, c.mark)
		}
		if mark != "" {
			c.mark = mark
		}
		seconds, _ := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64) // out of range is infinite
		if seconds < -9e9 || seconds > 9e9 {
			return moment, "", fmt.Errorf("time %.40q is too large to be in seconds", text)
		}
		return time.Unix(0, int64(seconds*1e9)).Round(time.Microsecond), offset, nil
	}
	if span, err := time.ParseDuration(text); err == nil {
		return time.Unix(0, int64(span)), offset, nil
	}
	for _, dateLayout := range dateLayouts {
		if moment, err := time.Parse(dateLayout, text); err == nil {
			return moment, "a time like " + dateLayout, nil
		}
	}
	return moment, "", fmt.Errorf("time %.40q is not seconds (1.5), a duration (1500ms) or a date and time (2026-01-31T12:00:01.5Z)", text)
}
