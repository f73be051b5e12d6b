package packet

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	paho5 "github.com/eclipse/paho.golang/packets"
	paho3 "github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
)

// samples returns a packet of each kind, with every field that the version has.
func samples(v Version) []Packet {
	event := message.Message{Topic: "a/b", Payload: bytes.Repeat([]byte("x"), 20_000), QoS: 2, Retained: true}
	connect := &Connect{Version: v, CleanStart: true, KeepAlive: 30, ClientID: "me", Username: "u", Password: []byte("p"), Will: &Will{Message: event}}
	connack := &Connack{Reason: NotAuthorized}
	publish := &Publish{Message: event, ID: 7, Dup: true}
	subscribe := &Subscribe{ID: 8, Subscriptions: []Subscription{{Filter: "a/#", QoS: 1}, {Filter: "b", QoS: 2}}}
	all := []Packet{
		connect, connack, publish, subscribe, &Publish{Message: message.Message{Topic: "t", Payload: []byte("1")}},
		&Ack{Kind: PUBACK, ID: 1}, &Ack{Kind: PUBREC, ID: 2}, &Ack{Kind: PUBREL, ID: 3}, &Ack{Kind: PUBCOMP, ID: 4},
		&Suback{ID: 8, Reasons: []Reason{1, UnspecifiedError}}, &Unsubscribe{ID: 9, Filters: []string{"a", "b"}},
		&Pingreq{}, &Pingresp{}, &Disconnect{},
	}
	if v < V5 {
		return append(all, &Unsuback{ID: 9})
	}
	user := []message.UserProperty{{Name: "k", Value: strings.Repeat("v", 200)}, {Name: "k", Value: "2"}}
	publish.Properties = &message.Properties{
		Expiry: new(uint32(70_000)), UTF8: true, ContentType: "text/plain", ResponseTopic: "r", CorrelationData: []byte{0, 1}, User: user,
	}
	publish.Alias, publish.SubscriptionIDs = 3, []uint32{300}
	connect.Will.Properties, connect.Will.Delay = publish.Properties, 5
	connect.Properties = Properties{
		SessionExpiry: new(uint32(0)), ReceiveMaximum: 5, MaximumPacketSize: 999, TopicAliasMaximum: 4, NoProblemInformation: true,
		RequestResponseInformation: true, AuthMethod: "m", AuthData: []byte{1}, User: user,
	}
	connack.Properties = Properties{
		ServerKeepAlive: new(uint16(0)), MaximumQoS: new(byte(1)), NoRetain: true, NoWildcards: true, NoSubscriptionIDs: true, NoShared: true,
		ResponseInformation: "i", AssignedClientID: "c", ServerReference: "s", ReasonString: "why",
	}
	subscribe.Properties = Properties{SubscriptionID: 1 << 27, User: user}
	subscribe.Subscriptions[0] = Subscription{Filter: "a/#", NoLocal: true, RetainAsPublished: true, RetainHandling: SendNoRetained}
	return append(all, &Unsuback{ID: 9, Reasons: []Reason{NoSubscriptionExisted}}, &Ack{Kind: PUBACK, ID: 1, Reason: QuotaExceeded, Text: "full"},
		&Ack{Kind: PUBREC, ID: 1, Reason: NotAuthorized}, &Auth{Reason: 0x18, Properties: Properties{AuthMethod: "m"}},
		&Disconnect{Reason: ServerMoved, Properties: Properties{SessionExpiry: new(uint32(9)), ServerReference: "there"}})
}

func read(data []byte, v Version) (Packet, error) {
	return Read(bufio.NewReader(iotest.OneByteReader(bytes.NewReader(data))), v, 1<<16)
}

func TestPacketsSurviveBeingDecodedAndEncodedByPaho(t *testing.T) {
	for _, v := range []Version{V31, V311, V5} {
		for _, want := range samples(v) {
			ours := want.Append([]byte("before"), v)[len("before"):]
			var theirs bytes.Buffer
			if v == V5 {
				p, err := paho5.ReadPacket(bytes.NewReader(ours))
				require.NoError(t, err, want.Type())
				if connect, ok := p.Content.(*paho5.Connect); ok {
					// Paho reads a will's properties, but writes only some of them.
					assert.Equal(t, "text/plain", connect.WillProperties.ContentType)
					assert.EqualValues(t, 5, *connect.WillProperties.WillDelayInterval)
					assert.Equal(t, "p", string(connect.Password))
					_, err = theirs.Write(ours)
				} else {
					_, err = p.WriteTo(&theirs)
				}
				require.NoError(t, err)
			} else {
				p, err := paho3.ReadPacket(bytes.NewReader(ours))
				require.NoError(t, err, want.Type())
				require.NoError(t, p.Write(&theirs))
			}
			for _, data := range [][]byte{ours, theirs.Bytes()} {
				got, err := read(data, v)
				require.NoError(t, err, want.Type())
				assert.Equal(t, want, got, "version %d", v)
			}
		}
	}
}

func unhex(t *testing.T, text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	require.NoError(t, err)
	return data
}

func TestBadPacketsAreRefusedWithTheirReason(t *testing.T) {
	for name, c := range map[string]struct {
		v    Version
		hex  string
		want Reason
	}{
		"type 0":             {V311, "00 00", MalformedPacket},
		"AUTH before 5":      {V311, "f0 00", MalformedPacket},
		"endless length":     {V311, "30 ffffffff", MalformedPacket},
		"over the limit":     {V311, "30 ffff7f", PacketTooLarge},
		"flags":              {V311, "80 06 0001 000161 00", MalformedPacket},
		"QoS 3":              {V311, "36 05 000161 0001", MalformedPacket},
		"id 0":               {V311, "32 05 000161 0000", ProtocolError},
		"no topic":           {V5, "30 03 0000 00", ProtocolError},
		"NUL":                {V311, "30 03 000100", MalformedPacket},
		"surrogate":          {V311, "30 05 0003eda080", MalformedPacket},
		"alias 0":            {V5, "30 07 000161 03 230000", TopicAliasInvalid},
		"repeated property":  {V5, "30 08 000161 04 0101 0101", ProtocolError},
		"misplaced property": {V5, "30 06 000161 02 2401", MalformedPacket},
		"long properties":    {V5, "30 04 000161 09", MalformedPacket},
		"no filter":          {V311, "82 02 0001", ProtocolError},
		"options before 5":   {V311, "82 06 0001 000161 04", MalformedPacket},
		"level 6":            {0, "10 0c 00044d515454 06 02 0000 0000", UnsupportedVersion},
		"reserved flag":      {0, "10 0c 00044d515454 04 03 0000 0000", MalformedPacket},
		"trailing byte":      {V311, "c0 01 00", MalformedPacket},
	} {
		_, err := read(unhex(t, c.hex), c.v)
		var refusal *Error
		require.ErrorAs(t, err, &refusal, name)
		assert.Equal(t, c.want, refusal.Reason, name)
	}
	_, err := read(unhex(t, "30 05 00"), V311)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestPeersOfAnotherVersionAreUnderstood(t *testing.T) {
	p, err := read(unhex(t, "10 0d 00044d515454 84 00 003c 000162"), 0)
	require.NoError(t, err)
	assert.Equal(t, &Connect{Version: V311, Bridge: true, KeepAlive: 60, ClientID: "b"}, p)
	p, err = read(unhex(t, "20 02 00 01"), V5)
	require.NoError(t, err)
	assert.Equal(t, &Connack{Reason: UnsupportedVersion}, p)
}

func TestTheCommonPacketsNeedNoAllocation(t *testing.T) {
	p := Publish{Message: message.Message{Topic: "a/b", Payload: make([]byte, 200), QoS: 1}, ID: 1}
	data, out := p.Append(nil, V5), make([]byte, 0, 1000)
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		f, _, _ := Split(data)
		_ = f.DecodePublish(V5, &p)
		f, _, _ = Split((&Ack{Kind: PUBACK, ID: 1}).Append(p.Append(out, V5)[:0], V5))
		_, _ = f.DecodeAck(V5)
	}))
}

func FuzzDecode(f *testing.F) {
	for _, v := range []Version{V31, V311, V5} {
		for _, p := range samples(v) {
			data := p.Append(nil, v)
			f.Add(data[:min(len(data), 600)], byte(v))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, level byte) {
		v := V31 + Version(level%3)
		frame, size, err := Split(data)
		if err != nil || size == 0 {
			return
		}
		first, err := frame.Decode(v)
		if err != nil {
			require.IsType(t, &Error{}, err)
			return
		}
		encoded := first.Append(nil, v)
		if p, ok := first.(*Publish); ok {
			require.Len(t, encoded, p.Size(v))
		}
		frame, size, _ = Split(encoded)
		require.Len(t, encoded, size)
		second, err := frame.Decode(v)
		require.NoError(t, err)
		require.Equal(t, encoded, second.Append(nil, v))
	})
}
