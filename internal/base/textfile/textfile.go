// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

const remedy = "save the file as UTF-8"

// Read returns the decoded text of a file of at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", path, limit)
	}
	text, err := Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode turns UTF-8 or UTF-16 into UTF-8 with LF line ends and no byte-order
// mark. It refuses other encodings, since a file does not say which code page
// it uses. The result may share memory with data.
func Decode(data []byte) ([]byte, error) {
	var d decoder
	if err := d.sniff(data); err != nil {
		return nil, err
	}
	return d.decode(data)
}

// A decoder takes a text in pieces that split no character and no CRLF.
type decoder struct {
	// order is nil for UTF-8.
	order   binary.ByteOrder
	started bool
	lines   int
}

// sniff learns the encoding from the first piece.
func (d *decoder) sniff(data []byte) error {
	switch {
	case d.started:
	case startsWith(data, "\xff\xfe\x00\x00", "\x00\x00\xfe\xff"):
		return errors.New("the text is in UTF-32; " + remedy)
	case startsWith(data, "PK\x03\x04", "\xd0\xcf\x11\xe0", "\x1f\x8b"):
		return errors.New("this is an archive or an office document, not text; unpack it or export it as text")
	default:
		d.order = utf16Order(data)
	}
	return nil
}

func (d *decoder) decode(data []byte) ([]byte, error) {
	whole := true
	if d.order != nil {
		data, whole = fromUTF16(data, d.order)
	}
	if !d.started {
		d.started, data = true, bytes.TrimLeft(data, "\ufeff")
	}
	if bytes.IndexByte(data, '\r') >= 0 {
		data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	zero, invalid := bytes.IndexByte(data, 0), firstInvalid(data)
	switch {
	case zero >= 0 && (invalid < 0 || zero < invalid):
		return nil, fmt.Errorf("line %d: a zero byte, so this is not UTF-8 or UTF-16 text; %s", d.lineAfter(data[:zero]), remedy)
	case invalid >= 0:
		return nil, fmt.Errorf("line %d: the byte 0x%02X is not UTF-8, and may be from a code page such as Windows-1252; %s",
			d.lineAfter(data[:invalid]), data[invalid], remedy)
	case !whole:
		return nil, fmt.Errorf("line %d: the UTF-16 text has an incomplete character; %s", d.lineAfter(data), remedy)
	}
	d.lines = d.lineAfter(data) - 1
	return data, nil
}

func startsWith(data []byte, marks ...string) bool {
	for _, mark := range marks {
		if bytes.HasPrefix(data, []byte(mark)) {
			return true
		}
	}
	return false
}

// utf16Order knows UTF-16 by its mark, or else by the zero half of a leading ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case startsWith(data, "\xff\xfe"), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case startsWith(data, "\xfe\xff"), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// fromUTF16 stops at broken text, which the usual decoders would patch with U+FFFD.
func fromUTF16(data []byte, order binary.ByteOrder) (text []byte, whole bool) {
	text = make([]byte, 0, len(data)/2)
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))); r == utf8.RuneError {
				break
			}
			data = data[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	return text, len(data) == 0
}

func firstInvalid(data []byte) int {
	if utf8.Valid(data) {
		return -1
	}
	for at := 0; ; {
		r, size := utf8.DecodeRune(data[at:])
		if r == utf8.RuneError && size == 1 {
			return at
		}
		at += size
	}
}

func (d *decoder) lineAfter(text []byte) int { return d.lines + 1 + bytes.Count(text, []byte("\n")) }
