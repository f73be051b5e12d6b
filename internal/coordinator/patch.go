package coordinator

import (
	"bytes"
	"encoding/json"
	"maps"
)

// A patch holds the fields that an operator set through the API, each with the
// value that the file had then. The latest word wins: a field lapses once the
// file says something new about it.
type patch map[string]patchedField

type patchedField struct {
	// Value and File are absent for a field that is unset.
	Value json.RawMessage `json:"value,omitempty"`
	File  json.RawMessage `json:"file,omitempty"`
}

// fieldsOf returns the JSON fields of a valid link, policy or list of rules, which always encode.
func fieldsOf(value any) map[string]json.RawMessage {
	var fields map[string]json.RawMessage
	encoded, _ := json.Marshal(value)
	_ = json.Unmarshal(encoded, &fields)
	return fields
}

// difference returns the patch that turns what the file says into wanted.
func difference(file, wanted any) patch {
	from, to := fieldsOf(file), fieldsOf(wanted)
	names := maps.Clone(from)
	maps.Copy(names, to)
	p := patch{}
	for name := range names {
		if !bytes.Equal(from[name], to[name]) {
			p[name] = patchedField{Value: to[name], File: from[name]}
		}
	}
	return p
}

// standing returns the part of the patch that has not lapsed.
func (p patch) standing(file any) patch {
	now, kept := fieldsOf(file), maps.Clone(p)
	maps.DeleteFunc(kept, func(name string, field patchedField) bool { return !bytes.Equal(field.File, now[name]) })
	return kept
}

func patched[T any](file T, p patch) (result T, err error) {
	if len(p) == 0 {
		return file, nil
	}
	fields := fieldsOf(file)
	for name, field := range p {
		fields[name] = field.Value // nil encodes as null, which leaves the field unset
	}
	encoded, err := json.Marshal(fields)
	if err != nil {
		return result, err
	}
	return result, json.Unmarshal(encoded, &result)
}

func (f patchedField) equal(other patchedField) bool {
	return bytes.Equal(f.Value, other.Value) && bytes.Equal(f.File, other.File)
}
