package api

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"hash/crc32"
	"io"
	"net/http"
	"strings"
	"sync"
)

// compressAbove is the size from which a whole body is worth compressing.
const compressAbove = 1024

// gzipHeader has no name, time or flags (RFC 1952 §2.3).
var gzipHeader = []byte{0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff}

var compressors = sync.Pool{New: func() any {
	compressor, _ := flate.NewWriter(nil, flate.BestSpeed) // fails only for a bad level
	return compressor
}}

// A bodyWriter writes a body in pieces, in gzip if the caller takes it: an
// assignment crosses the very link that is too narrow.
//
// Each piece is deflated alone, with a borrowed compressor, and can be read as
// soon as it arrives. A gzip.Writer would hold a megabyte for each open stream.
type bodyWriter struct {
	w              io.Writer
	gzip           bool
	checksum, size uint32
}

func newBodyWriter(w http.ResponseWriter, r *http.Request) *bodyWriter {
	accepted := r.Header.Get("Accept-Encoding")
	b := &bodyWriter{w: w, gzip: strings.Contains(accepted, "gzip") && !strings.Contains(accepted, "q=0")}
	if b.gzip {
		w.Header().Set("Content-Encoding", "gzip")
		b.put(gzipHeader)
	}
	return b
}

// write returns the bytes that the piece took on the wire.
func (b *bodyWriter) write(piece []byte) int {
	if !b.gzip {
		return b.put(piece)
	}
	b.checksum, b.size = crc32.Update(b.checksum, crc32.IEEETable, piece), b.size+uint32(len(piece))
	var deflated bytes.Buffer // writes to it cannot fail, and no slow reader keeps the compressor
	compressor := compressors.Get().(*flate.Writer)
	compressor.Reset(&deflated)
	_, _ = compressor.Write(piece)
	_ = compressor.Flush()
	compressors.Put(compressor)
	return b.put(deflated.Bytes())
}

func (b *bodyWriter) end() {
	if b.gzip {
		finalBlock := []byte{3, 0}
		b.put(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(finalBlock, b.checksum), b.size))
	}
}

func (b *bodyWriter) put(data []byte) int {
	n, _ := b.w.Write(data) // fails only when the caller has gone
	return n
}
