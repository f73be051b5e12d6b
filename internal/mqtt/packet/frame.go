package packet

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// Frame is a packet that has been cut from a stream, and not yet decoded.
type Frame struct {
	// Header is the first byte, and Body what follows the remaining length.
	Header byte
	Body   []byte
}

// Type returns the kind of packet in the frame.
func (f Frame) Type() Type { return Type(f.Header >> 4) }

// Split returns the first frame in data, and the size of its packet. The frame is
// whole only if 0 < size <= len(data); size is 0 while even the length is unfinished.
func Split(data []byte) (f Frame, size int, err error) {
	if len(data) < 2 {
		return f, 0, nil
	}
	length, n := binary.Uvarint(data[1:min(5, len(data))])
	if n <= 0 {
		if len(data) >= 5 {
			err = Errorf(MalformedPacket, "the remaining length has over four bytes")
		}
		return f, 0, err
	}
	size = 1 + n + int(length)
	return Frame{Header: data[0], Body: data[1+n : min(size, len(data))]}, size, nil
}

// Read returns the next packet of a stream, in memory of its own. A packet of over
// limit bytes is left unread, and the error is an [*Error] with PacketTooLarge.
func Read(r *bufio.Reader, v Version, limit int) (Packet, error) {
	size, err := PeekSize(r)
	if err != nil {
		return nil, err
	}
	if size > limit {
		return nil, Errorf(PacketTooLarge, "a packet has %d bytes, and the limit is %d", size, limit)
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return nil, err
	}
	f, _, _ := Split(data)
	return f.Decode(v)
}

// PeekSize waits for the start of the next packet, and returns its size without consuming it.
func PeekSize(r *bufio.Reader) (int, error) {
	for want := 2; ; want++ {
		head, err := r.Peek(want)
		if errors.Is(err, io.EOF) && len(head) > 0 {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return 0, err
		}
		if _, size, err := Split(head); size > 0 || err != nil {
			return size, err
		}
	}
}
