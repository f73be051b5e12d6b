package mqttsn

import "fmt"

const (
	encapsulated   = 0xfe
	envelopeHeader = 3
	radiusMask     = 3
)

// Envelope is what a forwarder puts before a packet that it relays between a
// gateway and a wireless node (§5.5).
type Envelope struct {
	// Radius is the broadcast radius, from 0 to 3, of a packet from the gateway.
	Radius uint8
	// Node identifies the wireless node, in 1 to 252 bytes.
	Node []byte
}

// AppendBinary appends the envelope to b. The packet is to be appended next.
func (e Envelope) AppendBinary(b []byte) ([]byte, error) {
	length := envelopeHeader + len(e.Node)
	switch {
	case len(e.Node) == 0 || length > 0xff:
		return b, fmt.Errorf("mqttsn: a node id has 1 to %d bytes, not %d", 0xff-envelopeHeader, len(e.Node))
	case e.Radius > radiusMask:
		return b, fmt.Errorf("mqttsn: a forwarder's radius is at most %d, not %d", radiusMask, e.Radius)
	}
	return append(append(b, byte(length), encapsulated, e.Radius), e.Node...), nil
}

// Unwrap splits a datagram into its envelope and the packet within, both
// pointing into it. A datagram with no envelope comes back whole, with a nil Node.
func Unwrap(datagram []byte) (envelope Envelope, packet []byte, err error) {
	// A first byte of longLength is followed by a length, not by a type.
	if len(datagram) < 2 || datagram[0] == longLength || datagram[1] != encapsulated {
		return Envelope{}, datagram, nil
	}
	length := int(datagram[0])
	if length <= envelopeHeader || length > len(datagram) {
		return Envelope{}, nil, fmt.Errorf("mqttsn: an envelope of %d bytes in a datagram of %d", length, len(datagram))
	}
	return Envelope{Radius: datagram[2] & radiusMask, Node: datagram[envelopeHeader:length]}, datagram[length:], nil
}
