package store

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"maps"
	"slices"
	"strconv"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// BackupType is the media type of a backup: one JSON object on each line.
const BackupType = "application/jsonl"

const maxLineBytes = 256 << 20

// line is a backup's first line, one of its records, or its last line.
type line struct {
	Format json.Number `json:"priodex_backup,omitempty"`

	Key string `json:"key,omitempty"`
	// Value holds compact JSON as it is, and Bytes anything else.
	Value json.RawMessage `json:"value,omitempty"`
	Bytes []byte          `json:"bytes,omitempty"`

	// Sum covers the records, not their spelling, so it survives a change of line ends.
	Sum string `json:"sha256,omitempty"`
}

// Backup writes all that a store holds. If the store cannot be read it writes nothing.
func Backup(ctx context.Context, from Store, w io.Writer) error {
	records, err := from.Load(ctx)
	if err != nil {
		return err
	}
	return WriteBackup(w, records)
}

// WriteBackup writes records in the order of their keys.
func WriteBackup(w io.Writer, records map[string][]byte) error {
	buffer := bufio.NewWriter(w)
	encoder, sum := json.NewEncoder(buffer), sha256.New()
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(line{Format: json.Number(strconv.Itoa(Format))}); err != nil {
		return err
	}
	var compact bytes.Buffer
	for _, key := range slices.Sorted(maps.Keys(records)) {
		if !utf8.ValidString(key) {
			return fmt.Errorf("the key %.80q is not text", key)
		}
		value := records[key]
		addRecord(sum, key, value)
		record := line{Key: key, Bytes: value}
		if compact.Reset(); json.Compact(&compact, value) == nil && compact.Len() == len(value) && utf8.Valid(value) {
			record = line{Key: key, Value: value}
		}
		if err := encoder.Encode(record); err != nil {
			return err
		}
	}
	if err := encoder.Encode(line{Sum: hex.EncodeToString(sum.Sum(nil))}); err != nil {
		return err
	}
	return buffer.Flush()
}

func addRecord(sum hash.Hash, key string, value []byte) {
	fmt.Fprintf(sum, "%d %d %s%s", len(key), len(value), key, value)
}

// ReadBackup returns the records of a backup, only if it is whole.
func ReadBackup(r io.Reader) (map[string][]byte, error) {
	// Windows PowerShell saves redirected output as UTF-16.
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, maxLineBytes)
	var header line
	if !lines.Scan() || json.Unmarshal(lines.Bytes(), &header) != nil || header.Format == "" {
		return nil, cmp.Or(lines.Err(), errors.New("it is not a backup made by `coordinator backup`"))
	}
	if err := CheckFormat(header.Format.String()); err != nil {
		return nil, err
	}
	records, sum, ended := map[string][]byte{}, sha256.New(), false
	for number := 2; lines.Scan(); number++ {
		var next line
		switch {
		case len(bytes.TrimSpace(lines.Bytes())) == 0:
		case ended:
			return nil, damaged("line %d comes after the end", number)
		case json.Unmarshal(lines.Bytes(), &next) != nil, next.Key == "" && next.Sum == "":
			return nil, cmp.Or(lines.Err(), damaged("line %d is not a record", number))
		case next.Key != "":
			records[next.Key] = append(append([]byte{}, next.Value...), next.Bytes...)
			addRecord(sum, next.Key, records[next.Key])
		case next.Sum != hex.EncodeToString(sum.Sum(nil)):
			return nil, damaged("its records fail their checksum")
		default:
			ended = true
		}
	}
	if err := lines.Err(); err != nil || !ended {
		return nil, cmp.Or(err, damaged("it is cut short"))
	}
	return records, nil
}

// restoringKey exists while a restore is under way in a store whose large commits are not atomic.
const restoringKey = "restoring"

// ErrNotEmpty is Restore's answer when it would overwrite records unasked.
var ErrNotEmpty = errors.New("the store already holds state")

// CheckWhole refuses the records of an interrupted restore. A Store whose
// commits are not atomic returns its error from Load.
func CheckWhole(records map[string][]byte) error {
	if _, found := records[restoringKey]; found {
		return &unfinished{records}
	}
	return nil
}

// unfinished carries what is there to Restore, and to nobody else.
type unfinished struct{ records map[string][]byte }

func (*unfinished) Error() string {
	return "a restore was interrupted, so only part of the state is there; run `coordinator restore` again"
}

// Restore makes a store hold exactly records. Unless replace is set, the store must be empty.
func Restore(ctx context.Context, into Store, records map[string][]byte, replace bool) error {
	old, err := into.Load(ctx)
	if part, ok := errors.AsType[*unfinished](err); ok {
		old = part.records
	} else if err != nil {
		return err
	} else if len(old) > 0 && !replace {
		return ErrNotEmpty
	}
	changes := []Change{{Key: restoringKey, Value: []byte("true")}}
	for key := range old {
		if _, kept := records[key]; !kept && key != restoringKey {
			changes = append(changes, Change{Key: key})
		}
	}
	for key, value := range records {
		changes = append(changes, Change{Key: key, Value: value})
	}
	return into.Commit(ctx, append(changes, Change{Key: restoringKey}))
}
