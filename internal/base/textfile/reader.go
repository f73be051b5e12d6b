package textfile

import (
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

const chunkBytes = 64 << 10

// NewReader decodes as [Decode] does, in bounded memory.
func NewReader(source io.Reader) io.Reader {
	return &reader{source: source, raw: make([]byte, chunkBytes)}
}

type reader struct {
	decoder
	source io.Reader
	// raw[start:end] has been read, and waits for what follows it.
	raw        []byte
	start, end int
	text       []byte
	err        error
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.text) == 0 && r.err == nil {
		r.err = r.fill()
	}
	if len(r.text) == 0 {
		return 0, r.err
	}
	n := copy(p, r.text)
	r.text = r.text[n:]
	return n, nil
}

func (r *reader) fill() error {
	held := copy(r.raw, r.raw[r.start:r.end])
	n, readErr := io.ReadFull(r.source, r.raw[held:])
	if errors.Is(readErr, io.ErrUnexpectedEOF) {
		readErr = io.EOF
	}
	r.start, r.end = held+n, held+n
	if err := r.sniff(r.raw[:r.end]); err != nil {
		return err
	}
	if readErr == nil {
		r.start -= unfinished(r.raw, r.order)
	}
	var err error
	if r.text, err = r.decode(r.raw[:r.start]); err != nil {
		return err
	}
	return readErr
}

// unfinished counts the bytes at the end of a full chunk that may be half of a character or of a CRLF.
func unfinished(chunk []byte, order binary.ByteOrder) int {
	if order != nil {
		last := rune(order.Uint16(chunk[len(chunk)-2:]))
		if last == '\r' || utf16.IsSurrogate(last) && last < 0xdc00 {
			return 2
		}
		return 0
	}
	if chunk[len(chunk)-1] == '\r' {
		return 1
	}
	for n := 1; n < utf8.UTFMax; n++ {
		if tail := chunk[len(chunk)-n:]; utf8.RuneStart(tail[0]) && !utf8.FullRune(tail) {
			return n
		}
	}
	return 0
}
