package upstream

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/priodex/priodex/internal/base/topic"
)

const (
	maxPayload    = math.MaxUint16
	maxBatch      = 256
	maxBatchBytes = 256 << 10
	// readBuffer holds the longest header of a PUBLISH.
	readBuffer = 128 << 10
)

var errMalformed = errors.New("the broker sent a malformed PUBLISH")

// frame is one packet from the broker: an event, unless control is set.
type frame struct {
	Event
	id      uint16
	control packets.ControlPacket
}

// readBatch waits for one frame, and adds those that have arrived with it.
func readBatch(r *bufio.Reader, batch []frame) ([]frame, error) {
	for size := 0; len(batch) < maxBatch && size < maxBatchBytes; {
		f, err := readFrame(r)
		if err != nil {
			return batch, err
		}
		batch, size = append(batch, f), size+len(f.Topic)+len(f.Payload)
		if !holdsFrame(r) {
			break
		}
	}
	return batch, nil
}

// holdsFrame reports whether a whole packet can be read without waiting.
func holdsFrame(r *bufio.Reader) bool {
	buffered, _ := r.Peek(r.Buffered())
	if len(buffered) < 2 {
		return false
	}
	length, n := binary.Uvarint(buffered[1:])
	return n > 0 && length <= uint64(len(buffered)-1-n)
}

// readFrame decodes PUBLISH itself, since paho's decoder allocates a dozen
// times for each and cannot skip one that is too large.
func readFrame(r *bufio.Reader) (f frame, err error) {
	first, err := r.Peek(1)
	if err != nil {
		return f, err
	}
	if first[0]>>4 != packets.Publish {
		f.control, err = packets.ReadPacketWithLimit(r, maxPayload)
		return f, err
	}
	flags, _ := r.ReadByte()
	f.QoS, f.Retained = flags>>1&3, flags&1 != 0
	length, err := binary.ReadUvarint(r)
	if err != nil {
		return f, err
	}
	header, err := r.Peek(2)
	if err != nil {
		return f, err
	}
	topicEnd := 2 + int(binary.BigEndian.Uint16(header))
	headerEnd := topicEnd + 2*int(min(f.QoS, 1))
	if f.QoS > 2 || length >= 1<<28 || int(length) < headerEnd {
		return f, errMalformed
	}
	if header, err = r.Peek(headerEnd); err != nil {
		return f, err
	}
	f.Topic = string(header[2:topicEnd])
	if f.QoS > 0 {
		f.id = binary.BigEndian.Uint16(header[topicEnd:])
	}
	size := int(length) - headerEnd
	if f.TooLarge = size > maxPayload || len(f.Topic) > topic.MaxLength; f.TooLarge {
		_, err = r.Discard(int(length))
		return f, err
	}
	_, _ = r.Discard(headerEnd) // it was peeked
	f.Payload = make([]byte, size)
	_, err = io.ReadFull(r, f.Payload)
	return f, err
}

// appendAck adds a PUBACK, PUBREC or PUBCOMP.
func appendAck(out []byte, kind byte, id uint16) []byte {
	return binary.BigEndian.AppendUint16(append(out, kind<<4, 2), id)
}
