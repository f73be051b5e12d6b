// Package mqttsn encodes and decodes the packets of MQTT-SN 1.2, the variant of
// MQTT for datagram networks. Section numbers are those of its specification.
//
// One struct, [Packet], holds every type of packet, so that events are encoded
// and decoded without allocating.
package mqttsn

import "fmt"

// MaxLength is the size of the longest packet, in bytes.
const MaxLength = 1<<16 - 1

// Packet is one MQTT-SN message. The comment on each [Type] lists the fields
// that it carries; the others are ignored when encoding and zero when decoded.
type Packet struct {
	Type Type
	Flags
	// TopicID is a registered id, a predefined id or a short name, as TopicKind says.
	TopicID   uint16
	MessageID uint16
	// Duration is in seconds: a keep-alive, a sleep, or the time to the next ADVERTISE.
	Duration  uint16
	Code      ReturnCode
	GatewayID uint8
	// Radius is the number of hops that a SEARCHGW may travel.
	Radius   uint8
	ClientID string
	// Topic is a topic name or filter.
	Topic string
	// Data is an event's payload, a will's message, or a gateway's address.
	Data []byte
}

// Flags is the flags field (§5.3.4).
type Flags struct {
	// Dup marks a retransmission.
	Dup    bool
	QoS    QoS
	Retain bool
	// Will asks the gateway to prompt for a will.
	Will         bool
	CleanSession bool
	TopicKind    TopicKind
}

// QoS is a quality of service: 0 (at most once), 1 (at least once), 2 (exactly
// once), or -1 (at most once, from a publisher that has not connected).
type QoS int8

// TopicKind says how a packet names its topic.
type TopicKind uint8

const (
	// Normal is a registered id, or in SUBSCRIBE and UNSUBSCRIBE the filter itself.
	Normal TopicKind = iota
	// Predefined is an id on which both sides agreed beforehand.
	Predefined
	// Short is a name of two bytes, held in place of the id.
	Short
)

// ShortID returns the TopicID that holds name, if name is two bytes long.
func ShortID(name string) (id uint16, ok bool) {
	if len(name) != 2 {
		return 0, false
	}
	return uint16(name[0])<<8 | uint16(name[1]), true
}

// ShortName is the inverse of [ShortID].
func ShortName(id uint16) string { return string([]byte{byte(id >> 8), byte(id)}) }

// ReturnCode is the outcome of a request (§5.3.10).
type ReturnCode uint8

// The return codes.
const (
	Accepted ReturnCode = iota
	Congestion
	InvalidTopicID
	NotSupported
)

func (c ReturnCode) String() string {
	switch c {
	case Accepted:
		return "accepted"
	case Congestion:
		return "rejected: congestion"
	case InvalidTopicID:
		return "rejected: invalid topic id"
	case NotSupported:
		return "rejected: not supported"
	}
	return fmt.Sprintf("reserved return code 0x%02x", uint8(c))
}
