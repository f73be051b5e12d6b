package mqttsn

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// vectors follow the tables of §5.4.
var vectors = map[string]Packet{
	"05 00 07 0384":         {Type: Advertise, GatewayID: 7, Duration: 900},
	"03 01 02":              {Type: SearchGW, Radius: 2},
	"03 02 07":              {Type: GWInfo, GatewayID: 7},
	"07 02 07 7f000001":     {Type: GWInfo, GatewayID: 7, Data: []byte{127, 0, 0, 1}},
	"08 04 0c 01 003c 6964": {Type: Connect, Flags: Flags{Will: true, CleanSession: true}, Duration: 60, ClientID: "id"},
	"03 05 01":              {Type: ConnAck, Code: Congestion},
	"02 06":                 {Type: WillTopicReq},
	"04 07 30 77":           {Type: WillTopic, Flags: Flags{QoS: 1, Retain: true}, Topic: "w"},
	"02 07":                 {Type: WillTopic},
	"02 08":                 {Type: WillMsgReq},
	"03 09 6d":              {Type: WillMsg, Data: []byte("m")},
	"07 0a 0102 0304 74":    {Type: Register, TopicID: 0x102, MessageID: 0x304, Topic: "t"},
	"07 0b 0102 0304 02":    {Type: RegAck, TopicID: 0x102, MessageID: 0x304, Code: InvalidTopicID},
	"08 0c d0 0102 0304 64": {Type: Publish, Flags: Flags{Dup: true, QoS: 2, Retain: true}, TopicID: 0x102, MessageID: 0x304, Data: []byte("d")},
	"07 0c 61 0001 0000":    {Type: Publish, Flags: Flags{QoS: -1, TopicKind: Predefined}, TopicID: 1},
	"07 0d 0102 0304 03":    {Type: PubAck, TopicID: 0x102, MessageID: 0x304, Code: NotSupported},
	"04 0e 0304":            {Type: PubComp, MessageID: 0x304},
	"04 0f 0304":            {Type: PubRec, MessageID: 0x304},
	"04 10 0304":            {Type: PubRel, MessageID: 0x304},
	"08 12 20 0304 612f23":  {Type: Subscribe, Flags: Flags{QoS: 1}, MessageID: 0x304, Topic: "a/#"},
	"07 12 02 0304 6162":    {Type: Subscribe, Flags: Flags{TopicKind: Short}, MessageID: 0x304, TopicID: 0x6162},
	"08 13 40 0102 0304 00": {Type: SubAck, Flags: Flags{QoS: 2}, TopicID: 0x102, MessageID: 0x304},
	"07 14 01 0304 0009":    {Type: Unsubscribe, Flags: Flags{TopicKind: Predefined}, MessageID: 0x304, TopicID: 9},
	"04 15 0304":            {Type: UnsubAck, MessageID: 0x304},
	"02 16":                 {Type: PingReq},
	"04 16 6964":            {Type: PingReq, ClientID: "id"},
	"02 17":                 {Type: PingResp},
	"02 18":                 {Type: Disconnect},
	"04 18 003c":            {Type: Disconnect, Duration: 60},
	"04 1a 00 77":           {Type: WillTopicUpd, Topic: "w"},
	"03 1b 00":              {Type: WillTopicResp},
	"03 1c 6d":              {Type: WillMsgUpd, Data: []byte("m")},
	"03 1d 00":              {Type: WillMsgResp},
}

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	require.NoError(t, err)
	return b
}

func TestEveryTypeMatchesItsLayout(t *testing.T) {
	seen := map[Type]bool{}
	for text, packet := range vectors {
		seen[packet.Type] = true
		encoded, err := packet.AppendBinary(nil)
		require.NoError(t, err)
		assert.Equal(t, unhex(t, text), encoded, "%v", packet.Type)
		decoded, err := Decode(encoded)
		require.NoError(t, err)
		assert.Equal(t, packet, decoded)
	}
	for kind := range Type(0xff) {
		assert.Equal(t, kind.known(), seen[kind], "%v", kind)
	}
}

func TestLongPackets(t *testing.T) {
	for size, header := range map[int]string{248: "ff 0c", 249: "01 0102 0c", 65526: "01 ffff 0c"} {
		packet := Packet{Type: Publish, TopicID: 1, Data: bytes.Repeat([]byte{7}, size)}
		encoded, err := packet.AppendBinary([]byte("kept"))
		require.NoError(t, err)
		assert.True(t, bytes.HasPrefix(encoded, append([]byte("kept"), unhex(t, header)...)), size)
		decoded, err := Decode(encoded[len("kept"):])
		require.NoError(t, err)
		assert.Equal(t, packet, decoded)
	}
	decoded, err := Decode(unhex(t, "01 0004 17"))
	require.NoError(t, err, "a short packet may use the long form")
	assert.Equal(t, PingResp, decoded.Type)
}

func TestEncodingErrorsLeaveTheBufferAlone(t *testing.T) {
	for problem, packet := range map[string]Packet{
		"reserved type 0x03": {Type: 3},
		"QoS 3":              {Type: Publish, Flags: Flags{QoS: 3}},
		"topic kind 3":       {Type: Publish, Flags: Flags{TopicKind: 3}},
		"65536 bytes":        {Type: Publish, Data: make([]byte, 65527)},
	} {
		b, err := packet.AppendBinary([]byte("kept"))
		assert.ErrorContains(t, err, problem)
		assert.Equal(t, "kept", string(b))
	}
}

func TestMalformedPacketsAreNamed(t *testing.T) {
	for text, problem := range map[string]string{
		"":                    "too few for a header",
		"01 00":               "too few for a header",
		"03 17":               "gives 3 bytes, and the datagram has 2",
		"02 17 00":            "gives 2 bytes, and the datagram has 3",
		"02 11":               "reserved type 0x11",
		"03 17 00":            "too many for a PINGRESP",
		"03 18 00":            "too few for a DISCONNECT",
		"06 0c 00 0001 00":    "too few for a PUBLISH",
		"07 0c 03 0001 0000":  "reserved topic id type",
		"07 04 00 02 003c 61": "not for MQTT-SN 1.2",
	} {
		_, err := Decode(unhex(t, text))
		assert.ErrorContains(t, err, problem, text)
	}
}

func TestEnvelope(t *testing.T) {
	wrapped, err := Envelope{Radius: 1, Node: []byte{0xab, 0xcd}}.AppendBinary(nil)
	require.NoError(t, err)
	assert.Equal(t, unhex(t, "05 fe 01 abcd"), wrapped)
	envelope, packet, err := Unwrap(append(wrapped, 2, 0x17))
	require.NoError(t, err)
	assert.Equal(t, Envelope{Radius: 1, Node: []byte{0xab, 0xcd}}, envelope)
	assert.Equal(t, []byte{2, 0x17}, packet)

	long, err := (&Packet{Type: WillMsg, Data: make([]byte, 0xfe00)}).AppendBinary(nil)
	require.NoError(t, err)
	envelope, _, err = Unwrap(long)
	require.NoError(t, err)
	assert.Nil(t, envelope.Node, "the length's high byte is not a type")

	_, _, err = Unwrap(unhex(t, "09 fe 00 ab"))
	assert.ErrorContains(t, err, "envelope of 9 bytes")
	_, err = Envelope{}.AppendBinary(nil)
	assert.ErrorContains(t, err, "node id")
}

func TestEventsNeedNoAllocation(t *testing.T) {
	event := Packet{Type: Publish, TopicID: 1, Data: make([]byte, 300)}
	buffer := make([]byte, 0, 512)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		encoded, _ := event.AppendBinary(buffer)
		_, _ = Decode(encoded)
	}))
}

// FuzzDecode checks that whatever decodes can be encoded, and then means the same.
func FuzzDecode(f *testing.F) {
	for text := range vectors {
		f.Add(unhex(f, text))
	}
	f.Add(unhex(f, "05 fe 01 abcd 02 17"))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		_, inner, err := Unwrap(datagram)
		if err != nil {
			return
		}
		packet, err := Decode(inner)
		if err != nil {
			return
		}
		encoded, err := packet.AppendBinary(nil)
		require.NoError(t, err)
		again, err := Decode(encoded)
		require.NoError(t, err)
		require.Equal(t, packet, again)
	})
}
