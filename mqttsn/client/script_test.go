package client

import (
	"context"
	"net"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	packet = mqttsn.Packet
	flags  = mqttsn.Flags
)

// script plays the gateway, packet by packet, on a socket in memory and in simulated time.
type script struct {
	net.PacketConn
	*testing.T
	client              *Client
	toClient, toGateway chan []byte
	interrupt           chan struct{}
	// log holds the messages and the changes of state.
	log mqtttest.Inbox
}

var scriptAddress = &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1884}

func (s *script) LocalAddr() net.Addr { return scriptAddress }

func (s *script) ReadFrom(p []byte) (int, net.Addr, error) {
	select {
	case datagram := <-s.toClient:
		return copy(p, datagram), scriptAddress, nil
	case <-s.interrupt:
		return 0, nil, os.ErrDeadlineExceeded
	}
}

func (s *script) WriteTo(p []byte, _ net.Addr) (int, error) {
	s.toGateway <- slices.Clone(p)
	return len(p), nil
}

func (s *script) SetReadDeadline(at time.Time) error {
	if !at.IsZero() {
		close(s.interrupt)
	}
	return nil
}

func newScript(t *testing.T, config *Config) *script {
	s := &script{T: t, toClient: make(chan []byte), toGateway: make(chan []byte, 4096), interrupt: make(chan struct{})}
	config.Gateway, config.Conn, config.ClientID = scriptAddress.String(), s, "pump"
	if config.OnMessage == nil {
		config.OnMessage = func(m Message) { s.log.Add(m.Topic, m.Payload) }
	}
	return s
}

func (s *script) dial(config Config) chan error {
	s.Cleanup(func() {
		if s.client != nil {
			s.client.Close()
		}
	})
	return s.start(func(ctx context.Context) (err error) {
		s.client, err = Dial(ctx, config)
		return err
	})
}

// play runs a test with a client that has connected.
func play(t *testing.T, config Config, test func(*script, *Client)) {
	synctest.Test(t, func(t *testing.T) {
		s := newScript(t, &config)
		config.OnState = func(state State, _ error) { s.log.Add("state", []byte(state.String())) }
		done := s.dial(config)
		s.accept()
		require.NoError(t, <-done)
		s.logged("state=active")
		test(s, s.client)
	})
}

func (s *script) start(call func(context.Context) error) chan error {
	done := make(chan error, 1)
	go func() { done <- call(s.Context()) }()
	synctest.Wait()
	return done
}

func (s *script) publish(m Message) chan error {
	return s.start(func(ctx context.Context) error { return s.client.Publish(ctx, m) })
}

func (s *script) subscribe(filter string) chan error {
	return s.start(func(ctx context.Context) error {
		_, err := s.client.Subscribe(ctx, filter, 2)
		return err
	})
}

func (s *script) subscribed(filter string, id uint16) {
	done := s.subscribe(filter)
	s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: id})
	require.NoError(s, <-done)
}

func (s *script) send(packets ...packet) {
	for _, p := range packets {
		datagram, err := p.AppendBinary(nil)
		require.NoError(s, err)
		s.toClient <- datagram
		synctest.Wait()
	}
}

// expect waits for the client's next packet.
func (s *script) expect(kind mqttsn.Type) packet {
	s.Helper()
	select {
	case datagram := <-s.toGateway:
		p, err := mqttsn.Decode(datagram)
		require.NoError(s, err)
		require.Equal(s, kind.String(), p.Type.String())
		return p
	case <-time.After(time.Hour):
		s.Fatalf("no %v came", kind)
		return packet{}
	}
}

// answer replies to the client's next packet, and returns that.
func (s *script) answer(kind mqttsn.Type, reply packet) packet {
	s.Helper()
	request := s.expect(kind)
	reply.MessageID = request.MessageID
	s.send(reply)
	return request
}

func (s *script) accept() packet { return s.answer(mqttsn.Connect, packet{Type: mqttsn.ConnAck}) }

func (s *script) silent() {
	s.Helper()
	synctest.Wait()
	require.Empty(s, s.toGateway)
}

// logged requires what the callbacks have had since the last call.
func (s *script) logged(want ...string) {
	s.Helper()
	synctest.Wait()
	require.Equal(s, want, s.log.All())
	s.log = mqtttest.Inbox{}
}

func event(topicID uint16, qos mqttsn.QoS, id uint16, payload string) packet {
	return packet{Type: mqttsn.Publish, Flags: flags{QoS: qos}, TopicID: topicID, MessageID: id, Data: []byte(payload)}
}

func again(p packet) packet {
	p.Dup = true
	return p
}
