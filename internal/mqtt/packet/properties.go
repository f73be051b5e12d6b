package packet

import (
	"encoding/binary"

	"github.com/priodex/priodex/internal/base/message"
)

// Properties holds the MQTT 5 properties of packets other than PUBLISH. A zero
// field is absent. A field is a pointer where zero and absent mean different things.
type Properties struct {
	// SessionExpiry and ServerKeepAlive are in seconds.
	SessionExpiry     *uint32
	ServerKeepAlive   *uint16
	ReceiveMaximum    uint16
	MaximumPacketSize uint32
	TopicAliasMaximum uint16
	MaximumQoS        *byte
	// These say what a server lacks.
	NoRetain, NoWildcards, NoSubscriptionIDs, NoShared bool
	// NoProblemInformation asks a server for no reason strings, other than in CONNACK and DISCONNECT.
	NoProblemInformation       bool
	RequestResponseInformation bool
	ResponseInformation        string
	AssignedClientID           string
	ServerReference            string
	AuthMethod                 string
	AuthData                   []byte
	SubscriptionID             uint32
	ReasonString               string
	User                       []message.UserProperty
}

// Property identifiers (MQTT 5 §2.2.2.2).
const (
	idPayloadFormat       = 0x01
	idMessageExpiry       = 0x02
	idContentType         = 0x03
	idResponseTopic       = 0x08
	idCorrelationData     = 0x09
	idSubscriptionID      = 0x0b
	idSessionExpiry       = 0x11
	idAssignedClientID    = 0x12
	idServerKeepAlive     = 0x13
	idAuthMethod          = 0x15
	idAuthData            = 0x16
	idRequestProblem      = 0x17
	idWillDelay           = 0x18
	idRequestResponse     = 0x19
	idResponseInformation = 0x1a
	idServerReference     = 0x1c
	idReasonString        = 0x1f
	idReceiveMaximum      = 0x21
	idTopicAliasMaximum   = 0x22
	idTopicAlias          = 0x23
	idMaximumQoS          = 0x24
	idRetainAvailable     = 0x25
	idUser                = 0x26
	idMaximumPacketSize   = 0x27
	idWildcardsAvailable  = 0x28
	idIDsAvailable        = 0x29
	idSharedAvailable     = 0x2a
)

// idSet has a bit for each property identifier.
type idSet uint64

const (
	userOnly  idSet = 1 << idUser
	ofAck           = userOnly | 1<<idReasonString
	ofAuth          = ofAck | 1<<idAuthMethod | 1<<idAuthData
	ofMessage       = userOnly | 1<<idPayloadFormat | 1<<idMessageExpiry | 1<<idContentType | 1<<idResponseTopic | 1<<idCorrelationData
	ofWill          = ofMessage | 1<<idWillDelay
	ofPublish       = ofMessage | 1<<idTopicAlias | 1<<idSubscriptionID
	limits          = 1<<idSessionExpiry | 1<<idReceiveMaximum | 1<<idMaximumPacketSize | 1<<idTopicAliasMaximum
	ofConnect       = userOnly | limits | 1<<idAuthMethod | 1<<idAuthData | 1<<idRequestProblem | 1<<idRequestResponse
	ofConnack       = ofAuth | limits | 1<<idAssignedClientID | 1<<idServerKeepAlive | 1<<idResponseInformation | 1<<idServerReference |
		1<<idMaximumQoS | 1<<idRetainAvailable | 1<<idWildcardsAvailable | 1<<idIDsAvailable | 1<<idSharedAvailable
	ofSubscribe  = userOnly | 1<<idSubscriptionID
	ofDisconnect = ofAck | 1<<idSessionExpiry | 1<<idServerReference
)

// beginProperties narrows the cursor to a list of properties, and returns what follows it.
func (c *cursor) beginProperties() (rest []byte) {
	list := c.take(int(c.varint()))
	rest, c.data, c.seen = c.data, list, 0
	return rest
}

func (c *cursor) propertyID(allowed idSet) byte {
	id := c.byte()
	switch bit := idSet(1) << id; {
	case allowed&bit == 0:
		c.fail(MalformedPacket, "property 0x%02x does not belong here", id)
		return 0
	case c.seen&bit != 0 && id != idUser && (id != idSubscriptionID || allowed != ofPublish):
		c.fail(ProtocolError, "property 0x%02x is repeated", id)
	default:
		c.seen |= bit
	}
	return id
}

func (c *cursor) properties(allowed idSet) (p Properties) {
	if c.version < V5 {
		return p
	}
	rest := c.beginProperties()
	for len(c.data) > 0 {
		switch c.propertyID(allowed) {
		case idSessionExpiry:
			p.SessionExpiry = new(c.uint32())
		case idServerKeepAlive:
			p.ServerKeepAlive = new(c.uint16())
		case idReceiveMaximum:
			p.ReceiveMaximum = nonzero(c, c.uint16(), "Receive Maximum")
		case idMaximumPacketSize:
			p.MaximumPacketSize = nonzero(c, c.uint32(), "Maximum Packet Size")
		case idTopicAliasMaximum:
			p.TopicAliasMaximum = c.uint16()
		case idMaximumQoS:
			p.MaximumQoS = new(bit(c.bool(), 0))
		case idRetainAvailable:
			p.NoRetain = !c.bool()
		case idWildcardsAvailable:
			p.NoWildcards = !c.bool()
		case idIDsAvailable:
			p.NoSubscriptionIDs = !c.bool()
		case idSharedAvailable:
			p.NoShared = !c.bool()
		case idRequestProblem:
			p.NoProblemInformation = !c.bool()
		case idRequestResponse:
			p.RequestResponseInformation = c.bool()
		case idResponseInformation:
			p.ResponseInformation = c.string()
		case idAssignedClientID:
			p.AssignedClientID = c.string()
		case idServerReference:
			p.ServerReference = c.string()
		case idAuthMethod:
			p.AuthMethod = c.string()
		case idAuthData:
			p.AuthData = c.ownBytes()
		case idSubscriptionID:
			p.SubscriptionID = nonzero(c, c.varint(), "a subscription identifier")
		case idReasonString:
			p.ReasonString = c.string()
		case idUser:
			p.User = append(p.User, message.UserProperty{Name: c.string(), Value: c.string()})
		}
	}
	c.data = rest
	return p
}

// messageProperties reads those of a PUBLISH or a will into p, and returns the will's delay.
func (c *cursor) messageProperties(p *Publish, allowed idSet) (delay uint32) {
	if c.version < V5 {
		return 0
	}
	var m message.Properties
	rest := c.beginProperties()
	for len(c.data) > 0 {
		switch c.propertyID(allowed) {
		case idPayloadFormat:
			m.UTF8 = c.bool()
		case idMessageExpiry:
			m.Expiry = new(c.uint32())
		case idContentType:
			m.ContentType = c.string()
		case idResponseTopic:
			m.ResponseTopic = c.string()
		case idCorrelationData:
			m.CorrelationData = c.ownBytes()
		case idUser:
			m.User = append(m.User, message.UserProperty{Name: c.string(), Value: c.string()})
		case idWillDelay:
			delay = c.uint32()
		case idSubscriptionID:
			p.SubscriptionIDs = append(p.SubscriptionIDs, nonzero(c, c.varint(), "a subscription identifier"))
		case idTopicAlias:
			if p.Alias = c.uint16(); p.Alias == 0 {
				c.fail(TopicAliasInvalid, "a topic alias cannot be 0")
			}
		}
	}
	if c.data = rest; c.seen&ofMessage != 0 && PropertiesSize(&m) > 0 {
		p.Properties = new(m)
	}
	return delay
}

func (p *Properties) append(dst []byte, v Version) []byte {
	if v < V5 {
		return dst
	}
	dst, start := beginLength(dst)
	if p.SessionExpiry != nil {
		dst = binary.BigEndian.AppendUint32(append(dst, idSessionExpiry), *p.SessionExpiry)
	}
	if p.ServerKeepAlive != nil {
		dst = binary.BigEndian.AppendUint16(append(dst, idServerKeepAlive), *p.ServerKeepAlive)
	}
	if p.MaximumQoS != nil {
		dst = append(dst, idMaximumQoS, *p.MaximumQoS)
	}
	if p.SubscriptionID != 0 {
		dst = binary.AppendUvarint(append(dst, idSubscriptionID), uint64(p.SubscriptionID))
	}
	dst = putUint16(dst, idReceiveMaximum, p.ReceiveMaximum)
	dst = putUint32(dst, idMaximumPacketSize, p.MaximumPacketSize)
	dst = putUint16(dst, idTopicAliasMaximum, p.TopicAliasMaximum)
	dst = putIf(dst, p.NoRetain, idRetainAvailable, 0)
	dst = putIf(dst, p.NoWildcards, idWildcardsAvailable, 0)
	dst = putIf(dst, p.NoSubscriptionIDs, idIDsAvailable, 0)
	dst = putIf(dst, p.NoShared, idSharedAvailable, 0)
	dst = putIf(dst, p.NoProblemInformation, idRequestProblem, 0)
	dst = putIf(dst, p.RequestResponseInformation, idRequestResponse, 1)
	dst = putString(dst, idResponseInformation, p.ResponseInformation)
	dst = putString(dst, idAssignedClientID, p.AssignedClientID)
	dst = putString(dst, idServerReference, p.ServerReference)
	dst = putString(dst, idAuthMethod, p.AuthMethod)
	dst = putString(dst, idAuthData, p.AuthData)
	dst = putString(dst, idReasonString, p.ReasonString)
	return endLength(putUser(dst, p.User), start, 0)
}

func putMessageProperties(dst []byte, m *message.Properties) []byte {
	if m == nil {
		return dst
	}
	if m.Expiry != nil {
		dst = binary.BigEndian.AppendUint32(append(dst, idMessageExpiry), *m.Expiry)
	}
	dst = putIf(dst, m.UTF8, idPayloadFormat, 1)
	dst = putString(dst, idContentType, m.ContentType)
	dst = putString(dst, idResponseTopic, m.ResponseTopic)
	return putUser(putString(dst, idCorrelationData, m.CorrelationData), m.User)
}

// PropertiesSize returns the bytes that a message's properties take in a packet.
func PropertiesSize(m *message.Properties) (size int) {
	if m == nil {
		return 0
	}
	size = 5*int(bit(m.Expiry != nil, 0)) + 2*int(bit(m.UTF8, 0))
	for _, length := range [...]int{len(m.ContentType), len(m.ResponseTopic), len(m.CorrelationData)} {
		if length > 0 {
			size += 3 + length
		}
	}
	for _, user := range m.User {
		size += 5 + len(user.Name) + len(user.Value)
	}
	return size
}
