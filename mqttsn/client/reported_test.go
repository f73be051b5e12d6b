package client

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/mqttsn"
)

// These tests cover faults that users have reported of other MQTT-SN clients.

func TestTopicIDIsNotUsedBeforeItIsAccepted(t *testing.T) {
	for qos := range 3 {
		play(t, Config{}, func(s *script, _ *Client) {
			s.publish(Message{Topic: "a/b", QoS: qos})
			first := s.expect(mqttsn.Register)
			s.send(packet{Type: mqttsn.RegAck, MessageID: first.MessageID + 1, TopicID: 5}) // somebody else's
			s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 6, Code: mqttsn.Congestion})
			s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 7})
			assert.EqualValues(s, 7, s.expect(mqttsn.Publish).TopicID)
		})
	}
}

func TestRejectedTopicIDIsNotUsed(t *testing.T) {
	play(t, Config{}, func(s *script, _ *Client) {
		done := s.subscribe("a/b")
		s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: 6, Code: mqttsn.NotSupported})
		require.True(s, rejectedWith(<-done, mqttsn.NotSupported))
		for range 2 {
			done := s.publish(Message{Topic: "a/b"})
			s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 7, Code: mqttsn.NotSupported})
			require.EqualError(s, <-done, `publishing to "a/b": the gateway answered REGISTER with "rejected: not supported"`)
			s.silent()
		}
	})
}

func TestForgottenTopicIDIsRegisteredAgain(t *testing.T) {
	play(t, Config{}, func(s *script, _ *Client) {
		done := s.publish(Message{Topic: "a/b", QoS: 1})
		s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 7})
		s.answer(mqttsn.Publish, packet{Type: mqttsn.PubAck, TopicID: 7, Code: mqttsn.InvalidTopicID})
		s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 8})
		assert.EqualValues(s, 8, s.answer(mqttsn.Publish, packet{Type: mqttsn.PubAck, TopicID: 8}).TopicID)
		require.NoError(s, <-done)

		s.publish(Message{Topic: "a/b"})
		s.answer(mqttsn.Publish, packet{Type: mqttsn.PubAck, TopicID: 8, Code: mqttsn.InvalidTopicID})
		s.publish(Message{Topic: "a/b"})
		s.expect(mqttsn.Register)
	})
}

func TestTopicIDsOfAnEarlierSessionAreNotTrusted(t *testing.T) {
	play(t, Config{KeepSession: true}, func(s *script, c *Client) {
		s.subscribed("first", 2)
		s.subscribed("second", 1)
		done := s.start(c.Reconnect)
		s.accept()
		// This gateway has restarted, and numbers the topics the other way round.
		request := s.expect(mqttsn.Subscribe)
		s.send(event(1, 0, 0, "early"), packet{Type: mqttsn.SubAck, TopicID: 1, MessageID: request.MessageID})
		s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: 2})
		require.NoError(s, <-done)
		s.logged("state=lost", "first=early", "state=active")
	})
}

func (s *script) sleep() {
	done := s.start(func(ctx context.Context) error { return s.client.Sleep(ctx, time.Hour) })
	assert.EqualValues(s, 3600, s.answer(mqttsn.Disconnect, packet{Type: mqttsn.Disconnect}).Duration)
	require.NoError(s, <-done)
	s.logged("state=asleep")
}

func TestWakingWildcardSubscriberGetsEachEventOnce(t *testing.T) {
	play(t, Config{}, func(s *script, c *Client) {
		s.subscribed("a/#", 0)
		s.sleep()
		s.send(packet{Type: mqttsn.Disconnect}) // a duplicate of the answer
		require.ErrorIs(s, c.Publish(s.Context(), Message{Topic: "ab"}), ErrAsleep)
		time.Sleep(30 * time.Minute)
		s.silent()

		done := s.start(c.Wake)
		assert.Equal(s, "pump", s.expect(mqttsn.PingReq).ClientID)
		s.send(packet{Type: mqttsn.Register, TopicID: 3, MessageID: 1, Topic: "a/b"})
		assert.Equal(s, mqttsn.Accepted, s.expect(mqttsn.RegAck).Code)
		var want []string
		for i := range uint16(100) { // far longer than the client waits for an answer
			time.Sleep(900 * time.Millisecond)
			s.send(event(3, 1, 2+i, fmt.Sprint(i)))
			s.expect(mqttsn.PubAck)
			want = append(want, fmt.Sprint("a/b=", i))
		}
		require.Empty(s, done)
		s.send(packet{Type: mqttsn.PingResp})
		require.NoError(s, <-done)
		s.logged(append(want, "state=asleep")...)

		// An event that PINGRESP overtook is still taken, and one that comes again is not.
		s.send(again(event(3, 1, 101, "99")), event(3, 1, 102, "late"))
		s.expect(mqttsn.PubAck)
		s.expect(mqttsn.PubAck)
		s.logged("a/b=late")
	})
}

func TestClientThatOnlyReceivesPings(t *testing.T) {
	play(t, Config{KeepAlive: 10 * time.Second}, func(s *script, _ *Client) {
		s.subscribed("a/b", 1)
		last := time.Now()
		for range 100 {
			time.Sleep(time.Second)
			if s.send(event(1, 0, 0, "")); len(s.toGateway) > 0 {
				s.answer(mqttsn.PingReq, packet{Type: mqttsn.PingResp})
				last = time.Now()
			}
			require.Less(s, time.Since(last), 10*time.Second)
		}
	})
}

func TestClientThatOnlySendsNoticesADeadGateway(t *testing.T) {
	play(t, Config{}, func(s *script, c *Client) {
		for range 60 {
			time.Sleep(time.Second)
			_ = c.Publish(s.Context(), Message{Topic: "ab"})
		}
		s.logged("state=lost")
		require.ErrorIs(s, c.Publish(s.Context(), Message{Topic: "ab"}), ErrSessionLost)
	})
}

func TestSlowHandlerDelaysNoPing(t *testing.T) {
	var got []string
	var release chan struct{}
	handler := func(m Message) {
		<-release
		got = append(got, string(m.Payload))
	}
	play(t, Config{OnMessage: handler, QueueLength: 2}, func(s *script, c *Client) {
		release = make(chan struct{})
		s.subscribed("a/b", 1)
		s.send(event(1, 0, 0, "1"), event(1, 0, 0, "2"), event(1, 1, 1, "3"))
		s.expect(mqttsn.PubAck)
		s.send(event(1, 0, 0, "dropped"), event(1, 1, 2, "4"))
		s.silent() // what has no room is not acknowledged
		for range 10 {
			s.answer(mqttsn.PingReq, packet{Type: mqttsn.PingResp})
			s.send(packet{Type: mqttsn.PingReq})
			s.expect(mqttsn.PingResp)
		}
		assert.Equal(s, Active, c.State())

		close(release)
		synctest.Wait()
		s.send(again(event(1, 1, 2, "4")))
		s.expect(mqttsn.PubAck)
		assert.Equal(s, []string{"1", "2", "3", "4"}, got)
		assert.Equal(s, Stats{Received: 4, Dropped: 1}, c.Stats())
	})
}

func TestQoS1KeepsItsOrderAcrossAReconnect(t *testing.T) {
	play(t, Config{Reconnect: true}, func(s *script, _ *Client) {
		var results []chan error
		for i := range 5 {
			results = append(results, s.publish(Message{Topic: "a/b", QoS: 1, Payload: []byte{byte(i)}}))
		}
		s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 7})
		s.answer(mqttsn.Publish, packet{Type: mqttsn.Disconnect})
		s.accept()
		s.answer(mqttsn.Register, packet{Type: mqttsn.RegAck, TopicID: 9})
		for i, done := range results {
			p := s.answer(mqttsn.Publish, packet{Type: mqttsn.PubAck})
			assert.Equal(s, []any{[]byte{byte(i)}, uint16(9), i == 0}, []any{p.Data, p.TopicID, p.Dup})
			require.NoError(s, <-done)
		}
	})
}
