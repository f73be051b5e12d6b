package load

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/priodex/priodex/internal/base/textfile"
	"github.com/priodex/priodex/internal/base/topic"
)

const (
	// maxTitleLines is how far down the header may be.
	maxTitleLines = 20
	// maxRowBytes has room for the largest payload with every byte escaped.
	maxRowBytes = 4 * MaxSize
)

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
	var events []Event
	err := ReadTrace(bytes.NewReader(data), func(event Event) error {
		events = append(events, event)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return slices.Values(events), nil
}

// ReadTrace visits the events of a trace of any length, as [ParseTrace] reads
// them. It stops at the first error, which it gives with its line.
func ReadTrace(file io.Reader, visit func(Event) error) error {
	bounded := &io.LimitedReader{R: textfile.NewReader(file), N: maxRowBytes}
	text := bufio.NewReader(bounded)
	columns, headerLine, err := findHeader(text)
	if err != nil {
		return err
	}
	clock := traceClock{commaSeparated: columns.separator == ','}
	for rows := newReader(text, columns.separator); ; bounded.N = maxRowBytes {
		row, err := rows.Read()
		if parseErr, ok := errors.AsType[*csv.ParseError](err); ok {
			return fmt.Errorf("line %d: %w; put the whole field in quotes, and double those inside it",
				headerLine+parseErr.StartLine, parseErr.Err)
		}
		switch {
		case bounded.N == 0:
			return fmt.Errorf("a row is longer than %d bytes", maxRowBytes)
		case errors.Is(err, io.EOF) && !clock.started:
			return errors.New("the trace has no events below its header")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case blank(row):
			continue
		}
		event, err := columns.event(row, &clock)
		if err == nil {
			err = visit(event)
		}
		if err != nil {
			line, _ := rows.FieldPos(0)
			return fmt.Errorf("line %d: %w", headerLine+line, err)
		}
	}
}

func newReader(text io.Reader, separator rune) *csv.Reader {
	reader := csv.NewReader(text)
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace, reader.ReuseRecord = separator, -1, separator != '\t', true
	return reader
}

func blank(row []string) bool {
	return !slices.ContainsFunc(row, func(field string) bool { return strings.TrimSpace(field) != "" })
}

func findHeader(text *bufio.Reader) (columns layout, line int, err error) {
	for line = 1; line <= maxTitleLines; line++ {
		header, err := text.ReadString('\n')
		if err != nil && !errors.Is(err, io.EOF) {
			return layout{}, 0, err
		}
		for _, separator := range ",;\t|" {
			names, _ := newReader(strings.NewReader(header), separator).Read() // a title need not be valid CSV
			for i, name := range names {
				names[i] = strings.ToLower(strings.TrimSpace(name))
			}
			for len(names) > 0 && names[len(names)-1] == "" {
				names = names[:len(names)-1]
			}
			columns = layout{separator, len(names), slices.Index(names, "time"), slices.Index(names, "topic"),
				slices.Index(names, "payload"), slices.Index(names, "size")}
			if columns.time >= 0 && columns.topic >= 0 {
				return columns, line, checkHeader(names, line)
			}
		}
	}
	return layout{}, 0, errors.New("the trace needs a header row that names its columns, such as time,topic,payload or time,topic,size")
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
	event.Topic, event.Payload = unescapeField(strings.TrimSpace(field(l.topic))), unescapeField(field(l.payload))
	if err := topic.CheckName(event.Topic); err != nil {
		return event, fmt.Errorf("topic %.60q: %w", event.Topic, err)
	}
	if size := strings.TrimSpace(field(l.size)); size != "" || l.payload < 0 {
		if event.Size, err = strconv.Atoi(size); err != nil {
			event.Size, err = strconv.Atoi(wholeNumber.ReplaceAllString(size, "$1"))
		}
		if err != nil || event.Size < 0 || event.Size > MaxSize {
			return event, fmt.Errorf("size %.40q is not a whole number of bytes from 0 to %d, in digits alone", size, MaxSize)
		}
	}
	return event, nil
}
