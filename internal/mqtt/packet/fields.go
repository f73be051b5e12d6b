package packet

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unicode/utf8"

	"github.com/priodex/priodex/internal/base/message"
)

// cursor reads fields from a packet's body. After the first error it yields zeros.
type cursor struct {
	data    []byte
	version Version
	seen    idSet
	err     error
}

func (c *cursor) fail(reason Reason, format string, args ...any) {
	if c.data = nil; c.err == nil {
		c.err = Errorf(reason, format, args...)
	}
}

func (c *cursor) take(n int) (taken []byte) {
	if n > len(c.data) {
		c.fail(MalformedPacket, "a field runs past the end of the packet")
		return nil
	}
	taken, c.data = c.data[:n:n], c.data[n:]
	return taken
}

func (c *cursor) byte() byte {
	if b := c.take(1); len(b) == 1 {
		return b[0]
	}
	return 0
}

func (c *cursor) bool() bool {
	b := c.byte()
	if b > 1 {
		c.fail(ProtocolError, "a property that is 0 or 1 is %d", b)
	}
	return b == 1
}

func (c *cursor) uint16() uint16 {
	if b := c.take(2); len(b) == 2 {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (c *cursor) uint32() uint32 { return uint32(c.uint16())<<16 | uint32(c.uint16()) }

func (c *cursor) varint() uint32 {
	value, n := binary.Uvarint(c.data[:min(4, len(c.data))])
	if n <= 0 {
		c.fail(MalformedPacket, "a variable byte integer has no end")
		return 0
	}
	c.data = c.data[n:]
	return uint32(value)
}

func (c *cursor) bytes() []byte { return c.take(int(c.uint16())) }

func (c *cursor) ownBytes() []byte { return append([]byte(nil), c.bytes()...) }

func (c *cursor) string() string { return c.text(c.bytes()) }

func (c *cursor) text(b []byte) string {
	if !utf8.Valid(b) || bytes.IndexByte(b, 0) >= 0 {
		c.fail(MalformedPacket, "a string is not UTF-8, or holds U+0000")
	}
	return string(b)
}

func (c *cursor) id() uint16 { return nonzero(c, c.uint16(), "a packet identifier") }

func nonzero[T uint16 | uint32](c *cursor, value T, what string) T {
	if value == 0 {
		c.fail(ProtocolError, "%s cannot be 0", what)
	}
	return value
}

func bit(set bool, position int) byte {
	if set {
		return 1 << position
	}
	return 0
}

func varintSize(value int) int { return (bits.Len(uint(value)|1) + 6) / 7 }

// beginLength leaves a byte for a length that endLength fills in.
func beginLength(dst []byte) (_ []byte, start int) { return append(dst, 0), len(dst) + 1 }

// endLength writes, before start, the length of what follows it and of more bytes to come.
func endLength(dst []byte, start, more int) []byte {
	end := len(dst)
	length := end - start + more
	if extra := varintSize(length) - 1; extra > 0 {
		dst = append(dst, "\x00\x00\x00\x00"[:extra]...)
		copy(dst[start+extra:], dst[start:end])
	}
	binary.PutUvarint(dst[start-1:], uint64(length))
	return dst
}

func appendString[T string | []byte](dst []byte, s T) []byte {
	s = s[:min(len(s), MaxString)]
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(s))), s...)
}

// The put functions add a property, unless its value is zero.

func putIf(dst []byte, wanted bool, id, value byte) []byte {
	if !wanted {
		return dst
	}
	return append(dst, id, value)
}

func putUint16(dst []byte, id byte, value uint16) []byte {
	if value == 0 {
		return dst
	}
	return binary.BigEndian.AppendUint16(append(dst, id), value)
}

func putUint32(dst []byte, id byte, value uint32) []byte {
	if value == 0 {
		return dst
	}
	return binary.BigEndian.AppendUint32(append(dst, id), value)
}

func putString[T string | []byte](dst []byte, id byte, value T) []byte {
	if len(value) == 0 {
		return dst
	}
	return appendString(append(dst, id), value)
}

func putUser(dst []byte, user []message.UserProperty) []byte {
	for _, p := range user {
		dst = appendString(appendString(append(dst, idUser), p.Name), p.Value)
	}
	return dst
}
