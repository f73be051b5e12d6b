// Package packet encodes and decodes MQTT 3.1, 3.1.1 and 5, for clients and servers alike.
//
// One set of types serves every version: encoding leaves out what the version
// lacks, and reasons are always those of MQTT 5. A decoded payload points into
// the bytes that it was decoded from; nothing else does.
package packet

import (
	"fmt"

	"github.com/priodex/priodex/internal/base/message"
)

// Version is a protocol level.
type Version byte

// The versions.
const (
	V31  Version = 3
	V311 Version = 4
	V5   Version = 5
)

const (
	// MaxSize is the size of the largest packet that the protocol can frame.
	MaxSize = 1<<28 + 4
	// MaxString bounds strings and binary fields other than a payload. Encoding cuts a longer one short.
	MaxString = 1<<16 - 1
)

// Type is the kind of a packet.
type Type byte

// The types, by their number on the wire.
const (
	CONNECT Type = iota + 1
	CONNACK
	PUBLISH
	PUBACK
	PUBREC
	PUBREL
	PUBCOMP
	SUBSCRIBE
	SUBACK
	UNSUBSCRIBE
	UNSUBACK
	PINGREQ
	PINGRESP
	DISCONNECT
	AUTH
)

var typeNames = [...]string{
	"", "CONNECT", "CONNACK", "PUBLISH", "PUBACK", "PUBREC", "PUBREL", "PUBCOMP",
	"SUBSCRIBE", "SUBACK", "UNSUBSCRIBE", "UNSUBACK", "PINGREQ", "PINGRESP", "DISCONNECT", "AUTH",
}

func (t Type) String() string {
	if t < CONNECT || t > AUTH {
		return fmt.Sprintf("packet type %d", byte(t))
	}
	return typeNames[t]
}

// Packet is a pointer to one of the structs of this package.
type Packet interface {
	Type() Type
	// Append adds the packet's encoding to dst.
	Append(dst []byte, v Version) []byte
}

// Connect opens a connection. It is encoded in its own Version.
type Connect struct {
	Version Version
	// Bridge is the top bit of the protocol level, with which a Mosquitto bridge
	// asks for no echo of its own events, and for retain flags as published.
	Bridge     bool
	CleanStart bool
	// KeepAlive is in seconds.
	KeepAlive uint16
	ClientID  string
	Will      *Will
	// Username and Password are left out when they are empty.
	Username   string
	Password   []byte
	Properties Properties
}

// Will is the message that a server publishes for a client that it has lost.
type Will struct {
	message.Message
	// Delay is in seconds.
	Delay uint32
}

// Connack answers a Connect. Before MQTT 5, Reason travels as the nearest return code.
type Connack struct {
	SessionPresent bool
	Reason         Reason
	Properties     Properties
}

// Publish carries a message. Its Topic may be empty if it has an Alias.
type Publish struct {
	message.Message
	// ID is zero at QoS 0.
	ID              uint16
	Dup             bool
	Alias           uint16
	SubscriptionIDs []uint32
}

// Ack is a PUBACK, PUBREC, PUBREL or PUBCOMP.
type Ack struct {
	Kind   Type
	ID     uint16
	Reason Reason
	// Text is the reason string.
	Text string
}

// Subscribe asks for one or more subscriptions.
type Subscribe struct {
	ID            uint16
	Subscriptions []Subscription
	Properties    Properties
}

// Subscription is a topic filter and its options. Before MQTT 5 the only option is QoS.
type Subscription struct {
	Filter            string
	QoS               byte
	NoLocal           bool
	RetainAsPublished bool
	RetainHandling    RetainHandling
}

// RetainHandling says when a SUBSCRIBE is answered with retained messages.
type RetainHandling byte

// The choices.
const (
	SendRetained RetainHandling = iota
	SendRetainedIfNew
	SendNoRetained
)

// Suback has a reason for each filter of a Subscribe. A reason under 3 is the QoS granted.
type Suback struct {
	ID         uint16
	Reasons    []Reason
	Properties Properties
}

// Unsubscribe ends subscriptions.
type Unsubscribe struct {
	ID         uint16
	Filters    []string
	Properties Properties
}

// Unsuback answers an Unsubscribe. It has no Reasons before MQTT 5.
type Unsuback Suback

// Pingreq asks for a Pingresp.
type Pingreq struct{}

// Pingresp answers a Pingreq.
type Pingresp struct{}

// Disconnect ends a connection. Before MQTT 5 only clients send it.
type Disconnect struct {
	Reason     Reason
	Properties Properties
}

// Auth is a step of MQTT 5's enhanced authentication.
type Auth Disconnect

// Type implements [Packet].
func (*Connect) Type() Type { return CONNECT }

// Type implements [Packet].
func (*Connack) Type() Type { return CONNACK }

// Type implements [Packet].
func (*Publish) Type() Type { return PUBLISH }

// Type implements [Packet].
func (p *Ack) Type() Type { return p.Kind }

// Type implements [Packet].
func (*Subscribe) Type() Type { return SUBSCRIBE }

// Type implements [Packet].
func (*Suback) Type() Type { return SUBACK }

// Type implements [Packet].
func (*Unsubscribe) Type() Type { return UNSUBSCRIBE }

// Type implements [Packet].
func (*Unsuback) Type() Type { return UNSUBACK }

// Type implements [Packet].
func (*Pingreq) Type() Type { return PINGREQ }

// Type implements [Packet].
func (*Pingresp) Type() Type { return PINGRESP }

// Type implements [Packet].
func (*Disconnect) Type() Type { return DISCONNECT }

// Type implements [Packet].
func (*Auth) Type() Type { return AUTH }
