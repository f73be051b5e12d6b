package upstream

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

const (
	maxBatch      = 256
	maxBatchBytes = 256 << 10
)

// frame is one packet from the broker: an event, unless control is set.
type frame struct {
	packet.Publish
	// flaw is set for an event that can only be acknowledged.
	flaw    error
	control packet.Packet
}

// frameReader cuts a stream into frames. Its buffer must hold the longest header of a PUBLISH.
type frameReader struct {
	*bufio.Reader
	version   packet.Version
	maxPacket int
	lastTopic string
}

// readBatch waits for one frame, and adds those that have arrived with it.
func (r *frameReader) readBatch(batch []frame) ([]frame, error) {
	for size := 0; len(batch) < maxBatch && size < maxBatchBytes; {
		batch = append(batch, frame{})
		f := &batch[len(batch)-1]
		if err := r.read(f); err != nil {
			return batch[:len(batch)-1], err
		}
		size += len(f.Topic) + len(f.Payload)
		buffered, _ := r.Peek(r.Buffered())
		if _, next, _ := packet.Split(buffered); next == 0 || next > len(buffered) {
			break
		}
	}
	return batch, nil
}

func (r *frameReader) read(f *frame) error {
	size, err := packet.PeekSize(r.Reader)
	if err != nil {
		return err
	}
	data, err := r.Peek(min(size, r.Size()))
	if err != nil {
		return err
	}
	raw, _, _ := packet.Split(data)
	if raw.Type() != packet.PUBLISH {
		f.control, err = packet.Read(r.Reader, r.version, r.Size())
		return err
	}
	// One publisher's event must not end the connection, as the broker would only send it again.
	switch {
	case size > r.maxPacket:
		err = f.readHeader(raw)
		f.TooLarge = true
	case size > len(data):
		data = make([]byte, size)
		if _, err := io.ReadFull(r, data); err != nil {
			return err
		}
		raw, _, _ = packet.Split(data)
		return r.decode(f, raw)
	default:
		err = r.decode(f, raw)
		f.Payload = bytes.Clone(f.Payload)
	}
	if err == nil {
		_, err = r.Discard(size)
	}
	return err
}

func (r *frameReader) decode(f *frame, raw packet.Frame) error {
	f.Topic = r.lastTopic
	if f.flaw = raw.DecodePublish(r.version, &f.Publish); f.flaw != nil {
		return f.readHeader(raw)
	}
	if r.lastTopic = f.Topic; len(f.Topic) > topic.MaxLength {
		f.TooLarge, f.Payload = true, nil
	}
	return nil
}

// readHeader takes only what is needed to acknowledge and count an event.
func (f *frame) readHeader(raw packet.Frame) error {
	f.Publish = packet.Publish{}
	f.QoS, f.Retained = raw.Header>>1&3, raw.Header&1 != 0
	if len(raw.Body) >= 2 && f.QoS <= 2 {
		if end := 2 + int(binary.BigEndian.Uint16(raw.Body)); len(raw.Body) >= end+2*int(min(f.QoS, 1)) {
			if f.Topic = string(raw.Body[2:end]); f.QoS > 0 {
				f.ID = binary.BigEndian.Uint16(raw.Body[end:])
			}
			return nil
		}
	}
	return packet.Errorf(packet.MalformedPacket, "the broker sent a PUBLISH that has no header")
}
