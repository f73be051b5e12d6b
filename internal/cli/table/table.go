// Package table writes results for a terminal or a spreadsheet. Text stays
// text in both: it cannot move a cursor or become a formula.
package table

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Table is a header and rows of cells.
type Table struct {
	header []Cell
	rows   [][]Cell
}

// Cell is one value, as a reader and as a program are to see it.
type Cell struct {
	shown, exact string
	numeric      bool
}

// New returns a table with the named columns.
func New(columns ...string) *Table {
	t := &Table{}
	for _, name := range columns {
		t.header = append(t.header, Cell{shown: name, exact: name})
	}
	return t
}

// Number is a value shown with some decimals, and written in full to CSV. NaN
// and infinities stand for a missing value.
func Number(value float64, decimals int) Cell {
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return Cell{shown: "-", numeric: true}
	}
	return Cell{strconv.FormatFloat(value, 'f', decimals, 64), strconv.FormatFloat(value, 'g', 10, 64), true}
}

// Optional is a [Number] that is missing when value is nil.
func Optional(value *float64, decimals int) Cell {
	if value == nil {
		return Number(math.NaN(), 0)
	}
	return Number(*value, decimals)
}

// Percent is a share, shown as a percentage and written to CSV as it is.
func Percent(share float64) Cell {
	cell := Number(share, 0)
	if cell.exact != "" {
		cell.shown = strconv.FormatFloat(100*share, 'f', 1, 64) + "%"
	}
	return cell
}

// Add appends a row with a value for each column: a [Cell], an integer, a
// float64 (shown with three decimals), or anything else as text.
func (t *Table) Add(values ...any) {
	row := make([]Cell, len(t.header))
	for i, value := range values {
		switch value := value.(type) {
		case Cell:
			row[i] = value
		case float64:
			row[i] = Number(value, 3)
		case int, int64, uint64:
			row[i] = Cell{fmt.Sprint(value), fmt.Sprint(value), true}
		default:
			row[i] = Cell{shown: Printable(fmt.Sprint(value)), exact: fmt.Sprint(value)}
		}
	}
	t.rows = append(t.rows, row)
}

// Printable replaces control characters and other invisible ones by escapes such as \x1b.
func Printable(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return safe.String()
}

// WriteText writes aligned columns: text to the left and numbers to the right.
func (t *Table) WriteText(w io.Writer) error {
	rows := append([][]Cell{t.header}, t.rows...)
	widths, numeric := make([]int, len(t.header)), make([]bool, len(t.header))
	for _, row := range rows {
		for i, cell := range row {
			widths[i], numeric[i] = max(widths[i], utf8.RuneCountInString(cell.shown)), numeric[i] || cell.numeric
		}
	}
	out := bufio.NewWriter(w)
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			width := widths[i]
			if !numeric[i] {
				width = -width
			}
			fmt.Fprintf(&line, "%*s  ", width, cell.shown)
		}
		fmt.Fprintln(out, strings.TrimRight(line.String(), " "))
	}
	return out.Flush()
}

// WriteCSV writes RFC 4180 records. Text that a spreadsheet would run as a formula gets a leading apostrophe.
func (t *Table) WriteCSV(w io.Writer) error {
	var records [][]string
	for _, row := range append([][]Cell{t.header}, t.rows...) {
		record := make([]string, len(row))
		for i, cell := range row {
			record[i] = cell.exact
			if !cell.numeric && strings.IndexAny(strings.TrimLeft(cell.exact, " "), "=+-@\t\r\n") == 0 {
				record[i] = "'" + cell.exact
			}
		}
		records = append(records, record)
	}
	return csv.NewWriter(w).WriteAll(records)
}

// SaveCSV writes the table to a file as [Table.WriteCSV] does.
func (t *Table) SaveCSV(path string) error {
	var data bytes.Buffer
	if err := t.WriteCSV(&data); err != nil {
		return err
	}
	return os.WriteFile(path, data.Bytes(), 0o644)
}
