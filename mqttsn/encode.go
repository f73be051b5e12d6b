package mqttsn

import (
	"encoding/binary"
	"fmt"
)

const (
	version    = 0x01 // the ProtocolId of MQTT-SN 1.2
	longLength = 0x01 // announces a length of two more bytes
)

// AppendBinary appends the encoded packet to b. It fails, leaving b as it was,
// for a reserved type, flags out of range, or more than [MaxLength] bytes.
func (p *Packet) AppendBinary(b []byte) ([]byte, error) {
	switch {
	case !p.Type.known():
		return b, fmt.Errorf("mqttsn: cannot encode %v", p.Type)
	case p.QoS < -1 || p.QoS > 2:
		return b, fmt.Errorf("mqttsn: cannot encode QoS %d", p.QoS)
	case p.TopicKind > Short:
		return b, fmt.Errorf("mqttsn: cannot encode topic kind %d", p.TopicKind)
	}
	start := len(b)
	b = append(b, 0, byte(p.Type))
	for _, f := range layouts[p.Type].fields {
		b = p.appendField(b, f)
	}
	length := len(b) - start
	if length <= 0xff {
		b[start] = byte(length)
		return b, nil
	}
	if length += 2; length > MaxLength {
		return b[:start], fmt.Errorf("mqttsn: a %v of %d bytes is longer than %d", p.Type, length, MaxLength)
	}
	b = append(b, 0, 0)
	copy(b[start+3:], b[start+1:])
	b[start] = longLength
	binary.BigEndian.PutUint16(b[start+1:], uint16(length))
	return b, nil
}

func (p *Packet) appendField(b []byte, f field) []byte {
	switch f {
	case flags:
		return append(b, p.encode())
	case protocolID:
		return append(b, version)
	case topicID:
		return binary.BigEndian.AppendUint16(b, p.TopicID)
	case messageID:
		return binary.BigEndian.AppendUint16(b, p.MessageID)
	case duration:
		return binary.BigEndian.AppendUint16(b, p.Duration)
	case code:
		return append(b, byte(p.Code))
	case gatewayID:
		return append(b, p.GatewayID)
	case radius:
		return append(b, p.Radius)
	case clientID:
		return append(b, p.ClientID...)
	case topicName:
		return append(b, p.Topic...)
	case data:
		return append(b, p.Data...)
	case topicNameOrID:
		if p.TopicKind == Normal {
			return append(b, p.Topic...)
		}
		return p.appendField(b, topicID)
	case sleepDuration:
		if p.Duration != 0 {
			return p.appendField(b, duration)
		}
	case flagsAndWillTopic:
		if p.Topic != "" {
			return append(append(b, p.encode()), p.Topic...)
		}
	}
	return b
}

const (
	dupBit    = 0x80
	qosShift  = 5
	retainBit = 0x10
	willBit   = 0x08
	cleanBit  = 0x04
)

func (f Flags) encode() byte {
	b := byte(f.QoS&3)<<qosShift | byte(f.TopicKind)
	if f.Dup {
		b |= dupBit
	}
	if f.Retain {
		b |= retainBit
	}
	if f.Will {
		b |= willBit
	}
	if f.CleanSession {
		b |= cleanBit
	}
	return b
}
