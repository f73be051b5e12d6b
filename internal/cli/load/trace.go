package load

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/base/textfile"
	"github.com/priodex/priodex/internal/base/topic"
)

// maxTitleLines is how far down the header may be.
const maxTitleLines = 20

// layout is where a trace keeps what. A column that it lacks is at -1.
type layout struct {
	separator                  rune
	width                      int
	time, topic, payload, size int
}

// ParseTrace reads a CSV file whose header names the columns time, topic, and
// payload or size, in any order and among any others. The first event is at the
// start of the run. Commas, semicolons or tabs may separate the columns, and
// lines above the header are passed over.
func ParseTrace(data []byte) (Source, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	columns, headerLine, body, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	var events []Event
	clock := traceClock{commaSeparated: columns.separator == ','}
	for rows := newReader(body, columns.separator); ; {
		row, err := rows.Read()
		if parseErr, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf("line %d: %w; put the whole field in quotes, and double those inside it",
				headerLine+parseErr.StartLine, parseErr.Err)
		}
		if errors.Is(err, io.EOF) {
			break
		}
		if blank(row) {
			continue
		}
		event, err := columns.event(row, &clock)
		if err != nil {
			line, _ := rows.FieldPos(0)
			return nil, fmt.Errorf("line %d: %w", headerLine+line, err)
		}
		events = append(events, event)
	}
	if len(events) == 0 {
		return nil, errors.New("the trace has no events below its header")
	}
	return slices.Values(events), nil
}

func newReader(text []byte, separator rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace = separator, -1, separator != '\t'
	return reader
}

func blank(row []string) bool { return strings.TrimSpace(strings.Join(row, "")) == "" }

func findHeader(text []byte) (columns layout, line int, body []byte, err error) {
	for line = 1; line <= maxTitleLines; line++ {
		var header []byte
		header, text, _ = bytes.Cut(text, []byte{'\n'})
		for _, separator := range ",;\t|" {
			names, _ := newReader(header, separator).Read() // a title need not be valid CSV
			for i, name := range names {
				names[i] = strings.ToLower(strings.TrimSpace(name))
			}
			for len(names) > 0 && names[len(names)-1] == "" {
				names = names[:len(names)-1]
			}
			columns = layout{separator, len(names), slices.Index(names, "time"), slices.Index(names, "topic"),
				slices.Index(names, "payload"), slices.Index(names, "size")}
			if columns.time >= 0 && columns.topic >= 0 {
				return columns, line, text, checkHeader(names, line)
			}
		}
	}
	return layout{}, 0, nil, errors.New("the trace needs a header row that names its columns, such as time,topic,payload or time,topic,size")
}

func checkHeader(names []string, line int) error {
	if !slices.Contains(names, "payload") && !slices.Contains(names, "size") {
		return fmt.Errorf("line %d: the header needs a column named payload or size", line)
	}
	for _, name := range []string{"time", "topic", "payload", "size"} {
		if first := slices.Index(names, name); first >= 0 && slices.Contains(names[first+1:], name) {
			return fmt.Errorf("line %d: the header has two columns named %s", line, name)
		}
	}
	return nil
}

var wholeNumber = regexp.MustCompile(`^(\d+)([.,]0{1,2})?$`)

func (l layout) event(row []string, clock *traceClock) (event Event, err error) {
	if len(row) > l.width && !blank(row[l.width:]) {
		return event, fmt.Errorf("the row has %d fields and the header %d; put quotes around a field that contains %q",
			len(row), l.width, l.separator)
	}
	field := func(column int) string {
		if column < 0 || column >= len(row) {
			return ""
		}
		return row[column]
	}
	if event.At, err = clock.read(strings.TrimSpace(field(l.time))); err != nil {
		return event, err
	}
	event.Topic, event.Payload = strings.TrimSpace(field(l.topic)), field(l.payload)
	if err := topic.CheckName(event.Topic); err != nil {
		return event, fmt.Errorf("topic %.60q: %w", event.Topic, err)
	}
	if size := strings.TrimSpace(field(l.size)); size != "" || l.payload < 0 {
		event.Size, err = strconv.Atoi(wholeNumber.ReplaceAllString(size, "$1"))
		if err != nil || event.Size < 0 || event.Size > MaxSize {
			return event, fmt.Errorf("size %.40q is not a whole number of bytes from 0 to %d, in digits alone", size, MaxSize)
		}
	}
	return event, nil
}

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
	if match := decimal.FindStringSubmatch(text); match != nil {
		mark := match[1]
		if c.commaSeparated && c.mark != "," && grouped.MatchString(text) {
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
