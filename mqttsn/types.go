package mqttsn

import "fmt"

// Type is the kind of a packet (§5.2.2).
type Type uint8

// The packet types, each with the fields of [Packet] that it carries.
const (
	Advertise     Type = 0x00 // GatewayID, Duration
	SearchGW      Type = 0x01 // Radius
	GWInfo        Type = 0x02 // GatewayID, Data (the address, when a client answers)
	Connect       Type = 0x04 // Flags, Duration, ClientID
	ConnAck       Type = 0x05 // Code
	WillTopicReq  Type = 0x06 // nothing
	WillTopic     Type = 0x07 // Flags, Topic (empty to delete the will)
	WillMsgReq    Type = 0x08 // nothing
	WillMsg       Type = 0x09 // Data
	Register      Type = 0x0a // TopicID, MessageID, Topic
	RegAck        Type = 0x0b // TopicID, MessageID, Code
	Publish       Type = 0x0c // Flags, TopicID, MessageID, Data
	PubAck        Type = 0x0d // TopicID, MessageID, Code
	PubComp       Type = 0x0e // MessageID
	PubRec        Type = 0x0f // MessageID
	PubRel        Type = 0x10 // MessageID
	Subscribe     Type = 0x12 // Flags, MessageID, and Topic if Normal, else TopicID
	SubAck        Type = 0x13 // Flags, TopicID, MessageID, Code
	Unsubscribe   Type = 0x14 // as Subscribe
	UnsubAck      Type = 0x15 // MessageID
	PingReq       Type = 0x16 // ClientID (only from a sleeping client)
	PingResp      Type = 0x17 // nothing
	Disconnect    Type = 0x18 // Duration (only from a client that goes to sleep)
	WillTopicUpd  Type = 0x1a // as WillTopic
	WillTopicResp Type = 0x1b // Code
	WillMsgUpd    Type = 0x1c // Data
	WillMsgResp   Type = 0x1d // Code
)

// field is one element of a packet's body.
type field uint8

const (
	flags field = iota
	protocolID
	topicID
	messageID
	duration
	code
	gatewayID
	radius

	// Each of these takes the rest of the packet.
	clientID
	topicName
	data
	topicNameOrID
	sleepDuration
	flagsAndWillTopic
)

// layouts is §5.4 as a table, from which packets are both written and read.
var layouts = [...]struct {
	name   string
	fields []field
}{
	Advertise:     {"ADVERTISE", []field{gatewayID, duration}},
	SearchGW:      {"SEARCHGW", []field{radius}},
	GWInfo:        {"GWINFO", []field{gatewayID, data}},
	Connect:       {"CONNECT", []field{flags, protocolID, duration, clientID}},
	ConnAck:       {"CONNACK", []field{code}},
	WillTopicReq:  {"WILLTOPICREQ", nil},
	WillTopic:     {"WILLTOPIC", []field{flagsAndWillTopic}},
	WillMsgReq:    {"WILLMSGREQ", nil},
	WillMsg:       {"WILLMSG", []field{data}},
	Register:      {"REGISTER", []field{topicID, messageID, topicName}},
	RegAck:        {"REGACK", []field{topicID, messageID, code}},
	Publish:       {"PUBLISH", []field{flags, topicID, messageID, data}},
	PubAck:        {"PUBACK", []field{topicID, messageID, code}},
	PubComp:       {"PUBCOMP", []field{messageID}},
	PubRec:        {"PUBREC", []field{messageID}},
	PubRel:        {"PUBREL", []field{messageID}},
	Subscribe:     {"SUBSCRIBE", []field{flags, messageID, topicNameOrID}},
	SubAck:        {"SUBACK", []field{flags, topicID, messageID, code}},
	Unsubscribe:   {"UNSUBSCRIBE", []field{flags, messageID, topicNameOrID}},
	UnsubAck:      {"UNSUBACK", []field{messageID}},
	PingReq:       {"PINGREQ", []field{clientID}},
	PingResp:      {"PINGRESP", nil},
	Disconnect:    {"DISCONNECT", []field{sleepDuration}},
	WillTopicUpd:  {"WILLTOPICUPD", []field{flagsAndWillTopic}},
	WillTopicResp: {"WILLTOPICRESP", []field{code}},
	WillMsgUpd:    {"WILLMSGUPD", []field{data}},
	WillMsgResp:   {"WILLMSGRESP", []field{code}},
}

func (t Type) known() bool { return int(t) < len(layouts) && layouts[t].name != "" }

// String returns the specification's name for the type.
func (t Type) String() string {
	if !t.known() {
		return fmt.Sprintf("reserved type 0x%02x", uint8(t))
	}
	return layouts[t].name
}
