package packet

import "encoding/binary"

// The bits of a CONNECT's flags, and of its protocol level.
const (
	cleanStartBit = 1
	willBit       = 2
	willQoSShift  = 3
	willRetainBit = 5
	passwordBit   = 6
	usernameBit   = 7
	bridgeBit     = 7
)

// fixedFlags returns the low bits of the first byte, for any type but PUBLISH.
func (t Type) fixedFlags() byte { return bit(t == PUBREL || t == SUBSCRIBE || t == UNSUBSCRIBE, 1) }

func begin(dst []byte, t Type) (_ []byte, start int) {
	return beginLength(append(dst, byte(t)<<4|t.fixedFlags()))
}

func (v Version) protocolName() string {
	if v == V31 {
		return "MQIsdp"
	}
	return "MQTT"
}

// Append implements [Packet].
func (p *Connect) Append(dst []byte, _ Version) []byte {
	// Before MQTT 5 a password needs a user name, if only an empty one.
	named := p.Username != "" || len(p.Password) > 0 && p.Version < V5
	flags := bit(p.CleanStart, cleanStartBit) | bit(named, usernameBit) | bit(len(p.Password) > 0, passwordBit)
	if p.Will != nil {
		flags |= 1<<willBit | p.Will.QoS<<willQoSShift | bit(p.Will.Retained, willRetainBit)
	}
	dst, start := begin(dst, CONNECT)
	dst = append(appendString(dst, p.Version.protocolName()), byte(p.Version)|bit(p.Bridge, bridgeBit), flags)
	dst = p.Properties.append(binary.BigEndian.AppendUint16(dst, p.KeepAlive), p.Version)
	dst = appendString(dst, p.ClientID)
	if will := p.Will; will != nil {
		if p.Version >= V5 {
			list, at := beginLength(dst)
			dst = endLength(putUint32(putMessageProperties(list, will.Properties), idWillDelay, will.Delay), at, 0)
		}
		dst = appendString(appendString(dst, will.Topic), will.Payload)
	}
	if named {
		dst = appendString(dst, p.Username)
	}
	if len(p.Password) > 0 {
		dst = appendString(dst, p.Password)
	}
	return endLength(dst, start, 0)
}

// Append implements [Packet].
func (p *Connack) Append(dst []byte, v Version) []byte {
	code := byte(p.Reason)
	if v < V5 {
		code = p.Reason.returnCode()
	}
	dst, start := begin(dst, CONNACK)
	return endLength(p.Properties.append(append(dst, bit(p.SessionPresent && v > V31, 0), code), v), start, 0)
}

// Append implements [Packet].
func (p *Publish) Append(dst []byte, v Version) []byte {
	dst, start := beginLength(append(dst, byte(PUBLISH)<<4|bit(p.Dup, 3)|p.QoS<<1|bit(p.Retained, 0)))
	dst = appendString(dst, p.Topic)
	if p.QoS > 0 {
		dst = binary.BigEndian.AppendUint16(dst, p.ID)
	}
	if v >= V5 {
		list, at := beginLength(dst)
		list = putUint16(putMessageProperties(list, p.Properties), idTopicAlias, p.Alias)
		for _, id := range p.SubscriptionIDs {
			list = binary.AppendUvarint(append(list, idSubscriptionID), uint64(id))
		}
		dst = endLength(list, at, 0)
	}
	return append(endLength(dst, start, len(p.Payload)), p.Payload...)
}

// Size returns the number of bytes that Append adds.
func (p *Publish) Size(v Version) int {
	size := 2 + len(p.Topic) + 2*int(bit(p.QoS > 0, 0)) + len(p.Payload)
	if v >= V5 {
		list := PropertiesSize(p.Properties) + 3*int(bit(p.Alias != 0, 0))
		for _, id := range p.SubscriptionIDs {
			list += 1 + varintSize(int(id))
		}
		size += varintSize(list) + list
	}
	return 1 + varintSize(size) + size
}

// Append implements [Packet].
func (p *Ack) Append(dst []byte, v Version) []byte {
	dst, start := begin(dst, p.Kind)
	return endLength(appendOutcome(binary.BigEndian.AppendUint16(dst, p.ID), v, p.Reason, p.Text), start, 0)
}

// appendOutcome adds as little as MQTT 5 allows: nothing for a plain success.
func appendOutcome(dst []byte, v Version, reason Reason, text string) []byte {
	switch {
	case v < V5, reason == Success && text == "":
		return dst
	case text == "":
		return append(dst, byte(reason))
	}
	return (&Properties{ReasonString: text}).append(append(dst, byte(reason)), v)
}

// Append implements [Packet].
func (p *Subscribe) Append(dst []byte, v Version) []byte {
	dst, start := begin(dst, SUBSCRIBE)
	dst = p.Properties.append(binary.BigEndian.AppendUint16(dst, p.ID), v)
	for _, s := range p.Subscriptions {
		options := s.QoS
		if v >= V5 {
			options |= bit(s.NoLocal, 2) | bit(s.RetainAsPublished, 3) | byte(s.RetainHandling)<<4
		}
		dst = append(appendString(dst, s.Filter), options)
	}
	return endLength(dst, start, 0)
}

// Append implements [Packet].
func (p *Suback) Append(dst []byte, v Version) []byte { return p.append(dst, v, SUBACK) }

// Append implements [Packet].
func (p *Unsuback) Append(dst []byte, v Version) []byte { return (*Suback)(p).append(dst, v, UNSUBACK) }

func (p *Suback) append(dst []byte, v Version, t Type) []byte {
	dst, start := begin(dst, t)
	dst = p.Properties.append(binary.BigEndian.AppendUint16(dst, p.ID), v)
	for _, reason := range p.Reasons {
		if v >= V5 {
			dst = append(dst, byte(reason))
		} else if t == SUBACK {
			dst = append(dst, byte(min(reason, UnspecifiedError)))
		}
	}
	return endLength(dst, start, 0)
}

// Append implements [Packet].
func (p *Unsubscribe) Append(dst []byte, v Version) []byte {
	dst, start := begin(dst, UNSUBSCRIBE)
	dst = p.Properties.append(binary.BigEndian.AppendUint16(dst, p.ID), v)
	for _, filter := range p.Filters {
		dst = appendString(dst, filter)
	}
	return endLength(dst, start, 0)
}

// Append implements [Packet].
func (*Pingreq) Append(dst []byte, _ Version) []byte { return append(dst, byte(PINGREQ)<<4, 0) }

// Append implements [Packet].
func (*Pingresp) Append(dst []byte, _ Version) []byte { return append(dst, byte(PINGRESP)<<4, 0) }

// Append implements [Packet].
func (p *Disconnect) Append(dst []byte, v Version) []byte { return p.append(dst, v, DISCONNECT) }

// Append implements [Packet].
func (p *Auth) Append(dst []byte, v Version) []byte { return (*Disconnect)(p).append(dst, v, AUTH) }

func (p *Disconnect) append(dst []byte, v Version, t Type) []byte {
	dst, start := begin(dst, t)
	if v >= V5 {
		dst = p.Properties.append(append(dst, byte(p.Reason)), v)
	}
	return endLength(dst, start, 0)
}
