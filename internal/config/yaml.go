package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// maxYAMLBytes is below the limit for JSON, since YAML takes far more memory to parse.
	maxYAMLBytes = 32 << 20
	// maxAliased bounds the values that aliases may repeat.
	maxAliased = 2_000_000

	noBreakSpace = '\u00a0'
)

func parseYAML(data []byte) (*node, error) {
	if len(data) > maxYAMLBytes {
		return nil, problemAt(0, "", fmt.Sprintf("YAML is limited to %d MiB; write a file this large as JSON", maxYAMLBytes>>20))
	}
	root := node{}
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return &root, nil
		} else if err != nil {
			return nil, yamlSyntaxError(data, err)
		}
		next, err := new(yamlConverter).convert(document.Content[0], 1, 0)
		switch {
		case err != nil:
			return nil, err
		case root.kind == null:
			root = next
		case next.kind != null:
			return nil, problemAt(document.Line, "", "a second YAML document starts here; the file must hold one")
		}
	}
}

var yamlMessage = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`)

func yamlSyntaxError(data []byte, err error) error {
	match := yamlMessage.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(match[1]) // 0 when there is none
	problem := match[2]
	if name, found := strings.CutPrefix(problem, "unknown anchor '"); found {
		// The name stays out of the message: it may be a password that starts with *.
		name, _, _ = strings.Cut(name, "'")
		before, _, _ := bytes.Cut(data, []byte("*"+name))
		return problemAt(1+bytes.Count(before, []byte("\n")), "", "an alias has no anchor; quote text that starts with *")
	}
	lines := bytes.SplitN(data, []byte("\n"), line+2)
	for i, text := range lines[:min(len(lines), line+1)] {
		indent := text[:len(text)-len(bytes.TrimLeft(text, " \t"))]
		switch {
		case i+2 < line: // the parser may notice a line late or early
		case bytes.ContainsRune(indent, '\t'):
			return problemAt(i+1, "", "YAML is indented with plain spaces, and this line has a tab")
		case bytes.ContainsRune(text, noBreakSpace):
			return problemAt(i+1, "", "this line has a no-break space; YAML needs plain ones")
		}
	}
	return problemAt(line, "", "not valid YAML: "+problem)
}

// yamlConverter expands aliases and merge keys, within bounds.
type yamlConverter struct{ aliased int }

// convert takes the line of the outermost alias that it is inside, or 0.
func (c *yamlConverter) convert(from *yaml.Node, depth, aliasLine int) (node, error) {
	if aliasLine > 0 {
		// Long text is copied wherever it is used, so it counts by its length.
		if c.aliased += 1 + len(from.Value)/64; c.aliased > maxAliased {
			return node{}, problemAt(aliasLine, "", fmt.Sprintf("aliases expand to more than %d values", maxAliased))
		}
	}
	n := node{line: int32(from.Line)}
	if from.Style&yaml.TaggedStyle != 0 && (!strings.HasPrefix(from.Tag, "!!") || from.Tag == "!!binary") {
		return n, problemAt(from.Line, "", "YAML tags are not supported; quote text that starts with !")
	}
	switch from.Kind {
	case yaml.AliasNode:
		return c.convert(from.Alias, depth, cmp.Or(aliasLine, from.Line))
	case yaml.ScalarNode:
		if from.Tag != "!!null" {
			n.kind, n.text = bare, from.Value
			if from.Style != 0 && from.Tag == "!!str" {
				n.kind = quoted
			}
		}
		return n, nil
	}
	if depth > maxDepth {
		return n, problemAt(from.Line, "", tooDeep)
	}
	n.kind, n.children = list, make([]node, len(from.Content))
	for i, child := range from.Content {
		var err error
		if n.children[i], err = c.convert(child, depth+1, aliasLine); err != nil {
			return n, err
		}
	}
	if from.Kind == yaml.MappingNode {
		n.kind = mapping
		return n, n.settleKeys()
	}
	return n, nil
}

// settleKeys checks a mapping's keys, and replaces << by the keys that it brings.
func (n *node) settleKeys() error {
	var sources []node
	own := n.children[:0]
	for pair := range slices.Chunk(n.children, 2) {
		switch key, value := pair[0], pair[1]; {
		case !key.isScalar():
			return problemAt(int(key.line), "", "a key must be text")
		case key.kind == quoted || key.text != "<<":
			key.kind = quoted
			own = append(own, key, value)
		case value.kind == list:
			sources = append(sources, value.children...)
		default:
			sources = append(sources, value)
		}
	}
	if n.children = own; sources == nil {
		return nil
	}
	taken := map[string]bool{}
	for pair := range slices.Chunk(own, 2) {
		taken[pair[0].text] = true
	}
	for _, source := range sources {
		if source.kind != mapping {
			return problemAt(int(source.line), "", "<< merges only mappings")
		}
		for pair := range slices.Chunk(source.children, 2) {
			if !taken[pair[0].text] {
				taken[pair[0].text] = true
				n.children = append(n.children, pair...)
			}
		}
	}
	return nil
}
