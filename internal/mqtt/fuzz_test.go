package mqtt_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
)

const fuzzClients = 3

// fuzzPacket makes a packet of two bytes. Ids, names and limits are few, so that they meet.
func fuzzPacket(kind, b byte) packet.Packet {
	id, qos, name := uint16(1+b&3), b>>2%3, []string{"a", "a/b", "c"}[b%3]
	filter := []string{"#", "a/+", "a", "$share/g/#"}[b>>4&3]
	m := message.Message{Topic: name, QoS: qos, Retained: b&0x40 != 0, Payload: make([]byte, b>>3)}
	switch kind % 10 {
	case 0, 1, 2:
		return &packet.Publish{Message: m, ID: id, Alias: uint16(b >> 7)}
	case 3, 4, 5:
		return &packet.Ack{Kind: packet.PUBACK + packet.Type(b>>2&3), ID: id, Reason: packet.Reason(b >> 7 * (b >> 6 & 1) << 7)}
	case 6, 7:
		p := &packet.Subscribe{ID: id, Subscriptions: []packet.Subscription{{Filter: filter, QoS: qos}}}
		if b&0x40 != 0 {
			p.Properties.User = []message.UserProperty{{Name: "delivery", Value: []string{"sample", "latest"}[b>>7]}}
		}
		return p
	case 8:
		return &packet.Unsubscribe{ID: id, Filters: []string{filter}}
	}
	return &packet.Disconnect{Reason: packet.Reason(b & 4)}
}

func fuzzConnect(b byte) *packet.Connect {
	p := &packet.Connect{Version: packet.V5, ClientID: fmt.Sprint(b % 2), CleanStart: b&0x0c == 0}
	p.Properties = packet.Properties{
		SessionExpiry: new(uint32(b & 0x30)), ReceiveMaximum: uint16(b >> 6), TopicAliasMaximum: 1, MaximumPacketSize: 30,
	}
	if b&2 != 0 {
		p.Will = &packet.Will{Message: event("a", 2, "will"), Delay: uint32(b & 8)}
	}
	return p
}

// FuzzSessions has a few connections send packets in any order and take each other's sessions over. Whatever
// they do, the server must go on, what is on disk must open, and once the sessions are gone nothing may be left.
func FuzzSessions(f *testing.F) {
	for seed := range byte(100) {
		steps := make([]byte, 600)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(steps) // it cannot fail
		f.Add(steps)
	}
	f.Fuzz(func(t *testing.T, steps []byte) {
		d := newDisk()
		s := start(t, mqtt.Config{Limits: mqtt.Limits{QueueBytes: 1000}}, d)
		var conns [fuzzClients]net.Conn
		var readers sync.WaitGroup
		for ; len(steps) >= 3; steps = steps[3:] {
			conn, p := &conns[steps[0]%fuzzClients], fuzzPacket(steps[1], steps[2])
			if *conn == nil {
				pipe, err := s.Dial()
				require.NoError(t, err)
				answered := make(chan struct{})
				readers.Go(func() {
					_, _ = pipe.Read(make([]byte, 1))
					close(answered)
					_, _ = io.Copy(io.Discard, pipe)
				})
				*conn, p = closesOnceAnswered{pipe, answered}, fuzzConnect(steps[2])
			}
			data := p.Append(nil, packet.V5)
			if steps[0] >= 250 && p.Type() != packet.CONNECT && steps[2] != '$' {
				data[int(steps[1])%len(data)] = steps[2]
			}
			if _, err := (*conn).Write(data); err != nil || steps[0] >= 240 || p.Type() == packet.DISCONNECT {
				(*conn).Close()
				*conn = nil
			}
		}
		crashed := d.crash()
		for _, conn := range conns {
			if conn != nil {
				conn.Close()
			}
		}
		readers.Wait()
		requireNothingLeft(t, s, d)
		requireNothingLeft(t, start(t, mqtt.Config{}, crashed), crashed)
	})
}

// closesOnceAnswered leaves no CONNECT on its way, which could begin a session after the test has ended them all.
type closesOnceAnswered struct {
	net.Conn
	answered <-chan struct{}
}

func (c closesOnceAnswered) Close() error {
	<-c.answered
	return c.Conn.Close()
}

// requireNothingLeft ends the sessions, and removes the retained messages.
func requireNothingLeft(t *testing.T, s *site, d *disk) {
	testenv.Await(t, "the connections to end", func() bool { return len(s.hub.Sessions()) == 0 })
	for _, id := range []string{"0", "1"} {
		s.connect(packet.Connect{ClientID: id, CleanStart: true}).Leave()
	}
	w := s.client()
	var names []string
	s.hub.Do(func() { names = s.hub.Broker.(mqtt.Embedded).RetainedNames("#") })
	for _, name := range names {
		w.Publish(retained(event(name, 1, "")))
	}
	w.Leave()
	require.Zero(t, s.waitingBytes())
	s.stop()
	require.Empty(t, d.crash().records)
}
