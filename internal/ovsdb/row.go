package ovsdb

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// row holds each column's value in the notation of RFC 7047, section 5.1.
type row map[string]any

func readTable(decoder *json.Decoder) ([]row, error) {
	var table struct {
		Headings []string
		Data     [][]any
	}
	if err := decoder.Decode(&table); err != nil {
		return nil, err
	}
	rows := make([]row, len(table.Data))
	for i, values := range table.Data {
		if len(values) != len(table.Headings) {
			return nil, fmt.Errorf("a row has %d values for %d columns", len(values), len(table.Headings))
		}
		rows[i] = row{}
		for j, heading := range table.Headings {
			rows[i][heading] = values[j]
		}
	}
	return rows, nil
}

// tagged returns the content of a value such as ["set", [1, 2]].
func tagged(value any, tag string) (content any, ok bool) {
	if pair, ok := value.([]any); ok && len(pair) == 2 {
		if name, _ := pair[0].(string); name == tag {
			return pair[1], true
		}
	}
	return value, false
}

func atom(value any) string {
	value, _ = tagged(value, "uuid")
	return fmt.Sprint(value)
}

func (r row) set(column string) (atoms []string) {
	content, isSet := tagged(r[column], "set")
	if !isSet && content != nil {
		return []string{atom(content)}
	}
	members, _ := content.([]any)
	for _, member := range members {
		atoms = append(atoms, atom(member))
	}
	return atoms
}

func (r row) text(column string) string { return strings.Join(r.set(column), ",") }

func (r row) number(column string) int {
	n, _ := strconv.Atoi(r.text(column)) // an empty column gives 0
	return max(n, 0)
}

func (r row) pairs(column string) map[string]string {
	content, _ := tagged(r[column], "map")
	entries, _ := content.([]any)
	pairs := map[string]string{}
	for _, entry := range entries {
		if pair, ok := entry.([]any); ok && len(pair) == 2 {
			pairs[atom(pair[0])] = atom(pair[1])
		}
	}
	return pairs
}

// Quote writes text as a value for ovs-vsctl.
func Quote(text string) string {
	quoted, _ := json.Marshal(text) // a string always encodes
	return string(quoted)
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// Shell joins words into a command that can be pasted into a shell.
func Shell(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		if quoted[i] = word; !plainWord.MatchString(word) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}
