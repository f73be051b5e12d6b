package spool

import (
	"encoding/binary"
	"hash/crc32"
	"time"
)

// format is the version of what this file describes. Every value but the format itself ends
// with a CRC-32C of its key and the rest. Numbers are varints, and times are Unix milliseconds.
//
//	bucket   key                               value
//	meta     "format"; "note"                  the format in decimal; the caller's note
//	journal  8-byte serial                     topic, entry, topic, entry...
//	chunks   topic, 0, last entry's number     entry, entry...
//	topics   topic                             head, end of its chunks, oldest time
//
// An entry is the position after it, its time and its data. A position is a count of events and one of bytes.
const format = 1

var (
	metaBucket, journalBucket  = []byte("meta"), []byte("journal")
	chunksBucket, topicsBucket = []byte("chunks"), []byte("topics")
	formatKey, noteKey         = []byte("format"), []byte("note")
	castagnoli                 = crc32.MakeTable(crc32.Castagnoli)
)

// bounds are what is kept of a topic beside its events.
type bounds struct {
	head, chunked position
	oldest        time.Time
}

func seal(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value))
}

// unseal returns a decoder of the value, which has failed already if the checksum is wrong.
func unseal(key, value []byte) *decoder {
	body := len(value) - crc32.Size
	if body < 0 || crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value[:body]) != binary.BigEndian.Uint32(value[body:]) {
		return &decoder{failed: true}
	}
	return &decoder{rest: value[:body]}
}

// A topic's name cannot hold a zero, so its chunks are adjacent and in order.
func chunkPrefix(name string) []byte { return append([]byte(name), 0) }

func chunkKey(name string, number uint64) []byte {
	return binary.BigEndian.AppendUint64(chunkPrefix(name), number)
}

func appendPosition(b []byte, p position) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, p.events), p.bytes)
}

func appendTime(b []byte, t time.Time) []byte { return binary.AppendUvarint(b, uint64(t.UnixMilli())) }

func appendBytes[T string | []byte](b []byte, data T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(data))), data...)
}

func appendEntry(b []byte, e Entry) []byte {
	return appendBytes(appendTime(appendPosition(b, e.end), e.At), e.Data)
}

func appendBounds(b []byte, of bounds) []byte {
	return appendTime(appendPosition(appendPosition(b, of.head), of.chunked), of.oldest)
}

// decoder gives zeros once it has failed. The bytes that it returns point into its input.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) more() bool { return len(d.rest) > 0 }

func (d *decoder) number() uint64 {
	value, n := binary.Uvarint(d.rest)
	if n <= 0 {
		*d = decoder{failed: true}
		return 0
	}
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) bytes() (data []byte) {
	if n := d.number(); n > uint64(len(d.rest)) {
		*d = decoder{failed: true}
	} else {
		data, d.rest = d.rest[:n], d.rest[n:]
	}
	return data
}

func (d *decoder) position() position { return position{d.number(), d.number()} }

func (d *decoder) time() time.Time { return time.UnixMilli(int64(d.number())) }

func (d *decoder) entry() Entry { return Entry{end: d.position(), At: d.time(), Data: d.bytes()} }

func (d *decoder) bounds() bounds { return bounds{d.position(), d.position(), d.time()} }
