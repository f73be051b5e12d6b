package packet

import "bytes"

// Decode returns the packet in a frame. A CONNECT names its own version. Errors are of type [*Error].
func (f Frame) Decode(v Version) (Packet, error) {
	if f.Type() == PUBLISH {
		p := new(Publish)
		return p, f.DecodePublish(v, p)
	}
	c := f.open(v)
	var p Packet
	switch t := f.Type(); t {
	case CONNECT:
		p = c.connect()
	case CONNACK:
		p = c.connack()
	case PUBACK, PUBREC, PUBREL, PUBCOMP:
		p = new(c.ack(t))
	case SUBSCRIBE:
		p = c.subscribe()
	case SUBACK:
		p = c.suback()
	case UNSUBSCRIBE:
		p = c.unsubscribe()
	case UNSUBACK:
		p = (*Unsuback)(c.suback())
	case PINGREQ:
		p = &Pingreq{}
	case PINGRESP:
		p = &Pingresp{}
	case DISCONNECT:
		p = new(c.outcome(ofDisconnect))
	default:
		if t != AUTH || v < V5 {
			c.fail(MalformedPacket, "there is no %v", t)
		}
		p = new(Auth(c.outcome(ofAuth)))
	}
	return p, c.close()
}

// DecodePublish is Decode for a PUBLISH. It allocates nothing for a message
// that has no properties and the topic that p already has.
func (f Frame) DecodePublish(v Version, p *Publish) error {
	c := cursor{data: f.Body, version: v}
	name := p.Topic
	if b := c.bytes(); string(b) != name {
		name = c.text(b)
	}
	*p = Publish{Dup: f.Header&8 != 0}
	p.Topic, p.QoS, p.Retained = name, f.Header>>1&3, f.Header&1 != 0
	switch {
	case p.QoS > 2:
		c.fail(MalformedPacket, "there is no QoS 3")
	case p.QoS > 0:
		p.ID = c.id()
	case p.Dup && v > V31:
		c.fail(MalformedPacket, "a PUBLISH at QoS 0 cannot be a duplicate")
	}
	c.messageProperties(p, ofPublish)
	if p.Payload = c.data; name == "" && p.Alias == 0 {
		c.fail(ProtocolError, "a PUBLISH needs a topic")
	}
	if c.err != nil {
		p.Topic = "" // it may not have passed the check
	}
	return c.err
}

// DecodeAck is Decode for a PUBACK, PUBREC, PUBREL or PUBCOMP, with no allocation.
func (f Frame) DecodeAck(v Version) (Ack, error) {
	c := f.open(v)
	ack := c.ack(f.Type())
	return ack, c.close()
}

func (f Frame) open(v Version) cursor {
	c := cursor{data: f.Body, version: v}
	// MQTT 3.1 leaves the flags unchecked, and sets DUP on any packet that is sent again.
	if f.Header&0x0f != f.Type().fixedFlags() && v != V31 {
		c.fail(MalformedPacket, "%v has the flags 0x%x", f.Type(), f.Header&0x0f)
	}
	return c
}

func (c *cursor) close() error {
	if len(c.data) > 0 {
		c.fail(MalformedPacket, "%d bytes follow the last field", len(c.data))
	}
	return c.err
}

// connect sets Version as soon as it is known, so that an error can be answered in it.
func (c *cursor) connect() *Connect {
	name, level, flags := c.string(), c.byte(), c.byte()
	has := func(position int) bool { return flags>>position&1 != 0 }
	p := &Connect{Bridge: level>>bridgeBit != 0, CleanStart: has(cleanStartBit), KeepAlive: c.uint16()}
	switch v := Version(level &^ (1 << bridgeBit)); {
	case name != V31.protocolName() && name != V311.protocolName():
		c.fail(MalformedPacket, "the protocol %.20q is not MQTT", name)
	case v < V31 || v > V5 || name != v.protocolName():
		c.fail(UnsupportedVersion, "there is no %s of level %d", name, v)
	default:
		p.Version, c.version = v, v
	}
	willQoS := flags >> willQoSShift & 3
	if has(0) || willQoS > 2 || p.Version > V31 && !has(willBit) && (willQoS > 0 || has(willRetainBit)) ||
		p.Version < V5 && has(passwordBit) && !has(usernameBit) {
		c.fail(MalformedPacket, "CONNECT has the flags 0x%02x", flags)
	}
	p.Properties, p.ClientID = c.properties(ofConnect), c.string()
	if has(willBit) {
		var will Publish
		delay := c.messageProperties(&will, ofWill)
		will.Topic, will.Payload, will.QoS, will.Retained = c.string(), bytes.Clone(c.bytes()), willQoS, has(willRetainBit)
		p.Will = &Will{Message: will.Message, Delay: delay}
	}
	// In MQTT 3.1 the packet may end before the fields that its flags announce.
	if has(usernameBit) && (p.Version > V31 || len(c.data) > 0) {
		p.Username = c.string()
	}
	if has(passwordBit) && (p.Version > V31 || len(c.data) > 0) {
		p.Password = c.ownBytes()
	}
	return p
}

func (c *cursor) connack() *Connack {
	flags, code := c.byte(), c.byte()
	p := &Connack{SessionPresent: flags&1 != 0 && c.version > V31, Reason: Reason(code)}
	switch {
	case flags > 1 && c.version > V31:
		c.fail(MalformedPacket, "CONNACK has the flags 0x%02x", flags)
	case c.version >= V5 && (len(c.data) > 0 || code == 0):
		p.Properties = c.properties(ofConnack)
	case int(code) < len(returnCodes): // an older server answers MQTT 5 in its own version
		p.Reason = returnCodes[code]
	case c.version < V5 || !p.Reason.Failed():
		p.Reason = ServerUnavailable
	}
	return p
}

func (c *cursor) ack(t Type) Ack {
	p := Ack{Kind: t, ID: c.id()}
	if len(c.data) > 0 {
		outcome := c.outcome(ofAck)
		p.Reason, p.Text = outcome.Reason, outcome.Properties.ReasonString
	}
	return p
}

// outcome reads a reason and properties, of which the sender may leave out both or the latter.
func (c *cursor) outcome(allowed idSet) (p Disconnect) {
	if c.version >= V5 && len(c.data) > 0 {
		if p.Reason = Reason(c.byte()); len(c.data) > 0 {
			p.Properties = c.properties(allowed)
		}
	}
	return p
}

func (c *cursor) subscribe() *Subscribe {
	p := &Subscribe{ID: c.id(), Properties: c.properties(ofSubscribe)}
	for len(c.data) > 0 {
		filter, options := c.string(), c.byte()
		s := Subscription{Filter: filter, QoS: options & 3, NoLocal: options&4 != 0, RetainAsPublished: options&8 != 0}
		if s.RetainHandling = RetainHandling(options >> 4); s.QoS > 2 || s.RetainHandling > SendNoRetained || c.version < V5 && options > 2 {
			c.fail(MalformedPacket, "a subscription has the options 0x%02x", options)
		}
		p.Subscriptions = append(p.Subscriptions, s)
	}
	if len(p.Subscriptions) == 0 {
		c.fail(ProtocolError, "SUBSCRIBE has no filter")
	}
	return p
}

func (c *cursor) suback() *Suback {
	p := &Suback{ID: c.id(), Properties: c.properties(ofAck)}
	for len(c.data) > 0 {
		p.Reasons = append(p.Reasons, Reason(c.byte()))
	}
	return p
}

func (c *cursor) unsubscribe() *Unsubscribe {
	p := &Unsubscribe{ID: c.id(), Properties: c.properties(userOnly)}
	for len(c.data) > 0 {
		p.Filters = append(p.Filters, c.string())
	}
	if len(p.Filters) == 0 {
		c.fail(ProtocolError, "UNSUBSCRIBE has no filter")
	}
	return p
}
