package mqttsn

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrVersion reports a CONNECT for another version of the protocol, which a
// gateway should answer with [NotSupported].
var ErrVersion = errors.New("mqttsn: the CONNECT is not for MQTT-SN 1.2")

// Decode reads the one packet that a datagram holds. The packet's Data points
// into the datagram. Pass a forwarder's datagram through [Unwrap] first.
func Decode(datagram []byte) (Packet, error) {
	kind, body, err := splitHeader(datagram)
	if err != nil {
		return Packet{}, err
	}
	p := Packet{Type: kind}
	r := reader{rest: body}
	for _, f := range layouts[kind].fields {
		p.readField(&r, f)
	}
	switch {
	case r.short:
		return Packet{}, fmt.Errorf("mqttsn: %d bytes are too few for a %v", len(datagram), kind)
	case r.otherVersion:
		return Packet{}, ErrVersion
	case len(r.rest) > 0:
		return Packet{}, fmt.Errorf("mqttsn: %d bytes are too many for a %v", len(datagram), kind)
	case p.TopicKind > Short:
		return Packet{}, fmt.Errorf("mqttsn: the %v has the reserved topic id type", kind)
	}
	return p, nil
}

func splitHeader(datagram []byte) (Type, []byte, error) {
	r := reader{rest: datagram}
	length := int(r.uint8())
	if length == longLength {
		length = int(r.uint16())
	}
	kind := Type(r.uint8())
	switch {
	case r.short:
		return 0, nil, fmt.Errorf("mqttsn: %d bytes are too few for a header", len(datagram))
	case length != len(datagram):
		return 0, nil, fmt.Errorf("mqttsn: the header gives %d bytes, and the datagram has %d", length, len(datagram))
	case !kind.known():
		return 0, nil, fmt.Errorf("mqttsn: cannot decode %v", kind)
	}
	return kind, r.rest, nil
}

func (p *Packet) readField(r *reader, f field) {
	switch f {
	case flags:
		p.Flags = decodeFlags(r.uint8())
	case protocolID:
		r.otherVersion = r.uint8() != version
	case topicID:
		p.TopicID = r.uint16()
	case messageID:
		p.MessageID = r.uint16()
	case duration:
		p.Duration = r.uint16()
	case code:
		p.Code = ReturnCode(r.uint8())
	case gatewayID:
		p.GatewayID = r.uint8()
	case radius:
		p.Radius = r.uint8()
	case clientID:
		p.ClientID = string(r.all())
	case topicName:
		p.Topic = string(r.all())
	case data:
		p.Data = r.all()
	case topicNameOrID:
		if p.TopicKind == Normal {
			p.readField(r, topicName)
		} else {
			p.readField(r, topicID)
		}
	case sleepDuration:
		if len(r.rest) > 0 {
			p.readField(r, duration)
		}
	case flagsAndWillTopic:
		// Flags with no topic after them delete the will, as an empty body does.
		if body := r.all(); len(body) > 1 {
			p.Flags, p.Topic = decodeFlags(body[0]), string(body[1:])
		}
	}
}

func decodeFlags(b byte) Flags {
	qos := QoS(b >> qosShift & 3)
	if qos == 3 {
		qos = -1
	}
	return Flags{
		Dup:          b&dupBit != 0,
		QoS:          qos,
		Retain:       b&retainBit != 0,
		Will:         b&willBit != 0,
		CleanSession: b&cleanBit != 0,
		TopicKind:    TopicKind(b & 3),
	}
}

// reader yields zeros past the end and remembers it, so that one check serves a whole packet.
type reader struct {
	rest                []byte
	short, otherVersion bool
}

func (r *reader) uint8() uint8 {
	if len(r.rest) == 0 {
		r.short = true
		return 0
	}
	b := r.rest[0]
	r.rest = r.rest[1:]
	return b
}

func (r *reader) uint16() uint16 {
	if len(r.rest) < 2 {
		r.short = true
		return 0
	}
	v := binary.BigEndian.Uint16(r.rest)
	r.rest = r.rest[2:]
	return v
}

func (r *reader) all() []byte {
	if len(r.rest) == 0 {
		return nil
	}
	b := r.rest
	r.rest = nil
	return b
}
