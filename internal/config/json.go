package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// parseJSON builds the tree of a JSON document. encoding/json judges the
// syntax, but its token stream is several times slower than walking valid text.
func parseJSON(data []byte, maxItems int) (*node, error) {
	if !json.Valid(data) {
		return nil, jsonSyntaxError(data)
	}
	if !utf8.Valid(data) {
		return nil, problemAt(0, "", "JSON must be in UTF-8")
	}
	scanner := jsonScanner{text: string(data), line: 1, maxItems: maxItems}
	root, err := scanner.value(1)
	return &root, err
}

func jsonSyntaxError(data []byte) error {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage)))
	if !ok || len(bytes.TrimSpace(data)) == 0 {
		return problemAt(0, "", "the JSON document is empty")
	}
	read := data[:syntax.Offset]
	line := 1 + bytes.Count(read[:len(read)-1], []byte("\n"))
	problem := "not valid JSON: " + syntax.Error()
	switch last, before := read[len(read)-1], bytes.TrimSpace(read[:len(read)-1]); {
	case strings.Contains(problem, "max depth"):
		problem = tooDeep
	case (last == '}' || last == ']') && bytes.HasSuffix(before, []byte(",")):
		problem += "; JSON has no comma after the last item"
	case (last == '/' || last == '#') && int(syntax.Offset) < len(data):
		problem += "; JSON has no comments, but YAML does"
	}
	return problemAt(line, "", problem)
}

// jsonScanner walks JSON that is known to be valid.
type jsonScanner struct {
	text string
	at   int
	line int32
	// maxItems bounds one list, or one mapping's keys and values.
	maxItems int
	// open holds the children of the unfinished lists and mappings.
	open []node
}

// peek skips spaces and separators, and returns the next byte.
func (s *jsonScanner) peek() byte {
	for ; ; s.at++ {
		switch c := s.text[s.at]; c {
		case '\n':
			s.line++
		case ' ', '\t', '\r', ',', ':':
		default:
			return c
		}
	}
}

func (s *jsonScanner) value(depth int) (node, error) {
	switch s.peek() {
	case '{':
		return s.collection(mapping, '}', depth)
	case '[':
		return s.collection(list, ']', depth)
	case '"':
		return s.quoted()
	}
	start := s.at
	for s.at < len(s.text) && s.text[s.at] > ' ' && strings.IndexByte(",]}", s.text[s.at]) < 0 {
		s.at++
	}
	if text := s.text[start:s.at]; text != "null" {
		return node{kind: bare, line: s.line, text: text}, nil
	}
	return node{kind: null, line: s.line}, nil
}

func (s *jsonScanner) collection(of kind, end byte, depth int) (node, error) {
	if depth > maxDepth {
		return node{}, problemAt(int(s.line), "", tooDeep)
	}
	n, first := node{kind: of, line: s.line}, len(s.open)
	for s.at++; s.peek() != end; {
		child, err := s.value(depth + 1)
		if err != nil {
			return node{}, err
		}
		if s.open = append(s.open, child); len(s.open)-first > s.maxItems {
			return node{}, problemAt(int(n.line), "", fmt.Sprintf("a list or mapping has more than %d items", s.maxItems))
		}
	}
	s.at++
	n.children, s.open = slices.Clone(s.open[first:]), s.open[:first]
	return n, nil
}

func (s *jsonScanner) quoted() (node, error) {
	start, escaped := s.at, false
	for s.at++; s.text[s.at] != '"'; s.at++ {
		if s.text[s.at] == '\\' {
			escaped = true
			s.at++
		}
	}
	s.at++
	if !escaped {
		return node{kind: quoted, line: s.line, text: s.text[start+1 : s.at-1]}, nil
	}
	var text string
	err := json.Unmarshal([]byte(s.text[start:s.at]), &text)
	return node{kind: quoted, line: s.line, text: text}, err
}
