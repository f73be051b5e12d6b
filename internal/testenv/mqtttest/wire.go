package mqtttest

import (
	"bufio"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
)

// Wire is an MQTT client that sends and reads only what a test tells it to.
type Wire struct {
	net.Conn
	Connack *packet.Connack
	Version packet.Version

	t      testing.TB
	in     *bufio.Reader
	lastID uint16
}

// DialWire connects over TCP, and reads the CONNACK whatever it says.
func DialWire(t testing.TB, address string, connect packet.Connect) *Wire {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	require.NoError(t, err)
	return OpenWire(t, conn, connect)
}

// OpenWire is DialWire on any connection. The version defaults to MQTT 5.
func OpenWire(t testing.TB, conn net.Conn, connect packet.Connect) *Wire {
	t.Helper()
	t.Cleanup(func() { conn.Close() })
	if connect.Version == 0 {
		connect.Version = packet.V5
	}
	w := &Wire{Conn: conn, Version: connect.Version, t: t, in: bufio.NewReader(conn)}
	w.Send(&connect)
	w.Connack = Next[*packet.Connack](w)
	return w
}

// Kept returns the CONNECT of a session that outlasts its connection by an hour.
func Kept(id string) packet.Connect {
	return packet.Connect{ClientID: id, Properties: packet.Properties{SessionExpiry: new(uint32(3600))}}
}

// Event returns a message with a text payload.
func Event(topic string, qos byte, payload string) message.Message {
	return message.Message{Topic: topic, QoS: qos, Payload: []byte(payload)}
}

// TrySend writes packets in one piece.
func (w *Wire) TrySend(packets ...packet.Packet) error {
	var data []byte
	for _, p := range packets {
		data = p.Append(data, w.Version)
	}
	_ = w.SetWriteDeadline(time.Now().Add(testenv.Patience)) // if it is closed, the write will say so
	_, err := w.Write(data)
	return err
}

// Send is TrySend that must succeed.
func (w *Wire) Send(packets ...packet.Packet) {
	w.t.Helper()
	require.NoError(w.t, w.TrySend(packets...))
}

// TryNext reads a packet.
func (w *Wire) TryNext() (packet.Packet, error) {
	_ = w.SetReadDeadline(time.Now().Add(testenv.Patience)) // if it is closed, the read will say so
	return packet.Read(w.in, w.Version, packet.MaxSize)
}

// Next reads a packet, which must be of the given type.
func Next[P packet.Packet](w *Wire) P {
	w.t.Helper()
	p, err := w.TryNext()
	require.NoError(w.t, err)
	typed, ok := p.(P)
	require.True(w.t, ok, "got %v: %+.100v", p.Type(), p)
	return typed
}

// NextID returns a packet id that has not been used lately.
func (w *Wire) NextID() uint16 {
	w.lastID = w.lastID%65535 + 1
	return w.lastID
}

// Subscribe returns the answer for one filter. The user properties are names and values in turn.
func (w *Wire) Subscribe(filter string, qos byte, user ...string) packet.Reason {
	w.t.Helper()
	p := &packet.Subscribe{ID: w.NextID(), Subscriptions: []packet.Subscription{{Filter: filter, QoS: qos}}}
	for i := 0; i < len(user); i += 2 {
		p.Properties.User = append(p.Properties.User, message.UserProperty{Name: user[i], Value: user[i+1]})
	}
	w.Send(p)
	return Next[*packet.Suback](w).Reasons[0]
}

// Publish goes through a message's whole exchange, and returns the first answer's reason.
func (w *Wire) Publish(m message.Message) packet.Reason {
	w.t.Helper()
	w.Send(&packet.Publish{Message: m, ID: w.NextID()})
	if m.QoS == 0 {
		return packet.Success
	}
	ack := Next[*packet.Ack](w)
	require.Equal(w.t, w.lastID, ack.ID)
	if ack.Kind == packet.PUBREC && !ack.Reason.Failed() {
		w.Send(&packet.Ack{Kind: packet.PUBREL, ID: ack.ID})
		require.Equal(w.t, packet.PUBCOMP, Next[*packet.Ack](w).Kind)
	}
	return ack.Reason
}

// Answer sends what the protocol asks of a receiver, if anything.
func (w *Wire) Answer(p packet.Packet) error {
	if publish, ok := p.(*packet.Publish); ok && publish.QoS > 0 {
		return w.TrySend(&packet.Ack{Kind: packet.PUBACK + packet.Type(publish.QoS-1), ID: publish.ID})
	}
	if p.Type() == packet.PUBREL {
		return w.TrySend(&packet.Ack{Kind: packet.PUBCOMP, ID: p.(*packet.Ack).ID})
	}
	return nil
}

// Receive reads and answers packets until so many events have come.
func (w *Wire) Receive(count int) (events []*packet.Publish) {
	w.t.Helper()
	for len(events) < count {
		p := Next[packet.Packet](w)
		require.NoError(w.t, w.Answer(p))
		if event, ok := p.(*packet.Publish); ok {
			events = append(events, event)
		}
	}
	return events
}

// Drain reads and answers packets until a ping finds nothing ahead of it, and returns the events.
func (w *Wire) Drain() (events []*packet.Publish) {
	w.t.Helper()
	for quiet := false; !quiet; {
		w.Send(&packet.Pingreq{})
		for quiet = true; ; quiet = false {
			p := Next[packet.Packet](w)
			if p.Type() == packet.PINGRESP {
				break
			}
			require.NoError(w.t, w.Answer(p))
			if event, ok := p.(*packet.Publish); ok {
				events = append(events, event)
			}
		}
	}
	return events
}

// Leave says DISCONNECT, and waits for the server to hang up.
func (w *Wire) Leave() {
	w.t.Helper()
	w.Send(&packet.Disconnect{})
	w.AwaitEnd()
}

// AwaitEnd reads until the connection ends, and returns the reason of a DISCONNECT if one came.
func (w *Wire) AwaitEnd() (reason packet.Reason) {
	w.t.Helper()
	defer w.Close()
	for {
		p, err := w.TryNext()
		if timeout, ok := err.(net.Error); ok { //nolint:errorlint // it comes straight from the socket
			require.False(w.t, timeout.Timeout(), "the server kept the connection")
		}
		if err != nil {
			return reason
		}
		if disconnect, ok := p.(*packet.Disconnect); ok {
			reason = disconnect.Reason
		}
	}
}

// Texts returns each event as "topic=payload".
func Texts(events []*packet.Publish) (texts []string) {
	for _, e := range events {
		texts = append(texts, e.Topic+"="+string(e.Payload))
	}
	return texts
}
