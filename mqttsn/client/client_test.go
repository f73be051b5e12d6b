package client

import (
	"context"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/mqttsn"
)

func TestConnectWithAWill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := Config{KeepAlive: 1500 * time.Millisecond, Will: &Message{Topic: "gone", Payload: []byte("bye"), QoS: 1, Retain: true}}
		s := newScript(t, &config)
		done := s.dial(config)
		assert.Equal(t, packet{Type: mqttsn.Connect, Flags: flags{Will: true, CleanSession: true}, Duration: 2, ClientID: "pump"},
			s.answer(mqttsn.Connect, packet{Type: mqttsn.WillTopicReq}))
		assert.Equal(t, packet{Type: mqttsn.WillTopic, Flags: flags{QoS: 1, Retain: true}, Topic: "gone"},
			s.answer(mqttsn.WillTopic, packet{Type: mqttsn.WillMsgReq}))
		s.expect(mqttsn.WillMsg) // lost
		assert.Equal(t, "bye", string(s.answer(mqttsn.WillMsg, packet{Type: mqttsn.ConnAck}).Data))
		require.NoError(t, <-done)
	})
}

func TestWillUpdates(t *testing.T) {
	play(t, Config{}, func(s *script, c *Client) {
		done := s.start(func(ctx context.Context) error {
			return c.SetWill(ctx, &Message{Topic: "gone", Payload: []byte("bye")})
		})
		assert.Equal(s, "gone", s.answer(mqttsn.WillTopicUpd, packet{Type: mqttsn.WillTopicResp}).Topic)
		assert.Equal(s, "bye", string(s.answer(mqttsn.WillMsgUpd, packet{Type: mqttsn.WillMsgResp}).Data))
		require.NoError(s, <-done)
		done = s.start(c.Reconnect)
		assert.True(s, s.accept().Will)
		require.NoError(s, <-done)

		done = s.start(func(ctx context.Context) error { return c.SetWill(ctx, nil) })
		assert.Empty(s, s.answer(mqttsn.WillTopicUpd, packet{Type: mqttsn.WillTopicResp}).Topic)
		require.NoError(s, <-done)
	})
}

func TestDialFailures(t *testing.T) {
	for want, gateway := range map[string]func(*script){
		"the gateway does not answer CONNECT": func(*script) {},
		"not supported":                       func(s *script) { s.answer(mqttsn.Connect, packet{Type: mqttsn.ConnAck, Code: mqttsn.NotSupported}) },
		"answers the will": func(s *script) {
			for range 3 {
				s.answer(mqttsn.Connect, packet{Type: mqttsn.WillTopicReq})
				s.answer(mqttsn.WillTopic, packet{Type: mqttsn.Disconnect})
			}
		},
		"congestion": func(s *script) {
			for range 3 {
				s.answer(mqttsn.Connect, packet{Type: mqttsn.ConnAck, Code: mqttsn.Congestion})
			}
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			config := Config{Retries: 2}
			s := newScript(t, &config)
			done := s.dial(config)
			gateway(s)
			require.ErrorContains(t, <-done, want)
		})
	}
}

func TestRetriesBackOffAndThenLoseTheSession(t *testing.T) {
	play(t, Config{Retries: 3}, func(s *script, c *Client) {
		done := s.publish(Message{Topic: "ab", QoS: 1})
		first, last := s.expect(mqttsn.Publish), time.Now()
		for _, wait := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
			assert.Equal(s, again(first), s.expect(mqttsn.Publish))
			assert.InEpsilon(s, wait, time.Since(last), 0.13)
			last = time.Now()
		}
		err := <-done
		assert.ErrorIs(s, err, ErrTimeout)
		assert.ErrorIs(s, err, ErrSessionLost)
		s.logged("state=lost")
		assert.EqualValues(s, 3, c.Stats().Retries)
	})
}

func TestQoS2Publish(t *testing.T) {
	for _, keep := range []bool{false, true} {
		play(t, Config{Reconnect: true, KeepSession: keep}, func(s *script, _ *Client) {
			done := s.publish(Message{Topic: "ab", QoS: 2})
			id := s.answer(mqttsn.Publish, packet{Type: mqttsn.PubRec}).MessageID
			s.answer(mqttsn.PubRel, packet{Type: mqttsn.PubRec}) // a duplicate
			s.answer(mqttsn.PubRel, packet{Type: mqttsn.Disconnect})
			assert.Equal(s, !keep, s.accept().CleanSession)
			if !keep {
				require.ErrorIs(s, <-done, ErrSessionLost)
				return
			}
			assert.Equal(s, id, s.answer(mqttsn.PubRel, packet{Type: mqttsn.PubComp}).MessageID)
			require.NoError(s, <-done)
		})
	}
}

func TestQoS2EventComesOnceEvenAfterItsRelease(t *testing.T) {
	play(t, Config{}, func(s *script, _ *Client) {
		s.subscribed("a/b", 1)
		first, release := event(1, 2, 9, "x"), packet{Type: mqttsn.PubRel, MessageID: 9}
		s.send(first, again(first), release, first, release, event(1, 2, 9, "the id is reused"))
		for _, kind := range []mqttsn.Type{mqttsn.PubRec, mqttsn.PubRec, mqttsn.PubComp, mqttsn.PubRec, mqttsn.PubComp, mqttsn.PubRec} {
			assert.EqualValues(s, 9, s.expect(kind).MessageID)
		}
		s.logged("a/b=x", "a/b=the id is reused")
	})
}

func TestEventsAroundASubscription(t *testing.T) {
	var got []Message
	play(t, Config{OnMessage: func(m Message) { got = append(got, m) }}, func(s *script, c *Client) {
		done := s.subscribe("a/b")
		s.expect(mqttsn.Subscribe) // its SUBACK is lost
		early := event(4, 0, 77, "early")
		early.Retain = true
		s.send(early)
		assert.True(s, s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: 4}).Dup)
		require.NoError(s, <-done)

		done = s.start(func(ctx context.Context) error { return c.Unsubscribe(ctx, "a/b") })
		assert.Equal(s, "a/b", s.answer(mqttsn.Unsubscribe, packet{Type: mqttsn.UnsubAck}).Topic)
		require.NoError(s, <-done)
		s.send(event(4, 0, 78, "late"), event(5, 0, 0, "unknown"))
		assert.Equal(s, packet{Type: mqttsn.PubAck, TopicID: 5, Code: mqttsn.InvalidTopicID}, s.expect(mqttsn.PubAck))
		assert.Equal(s, []Message{
			{Topic: "a/b", Payload: []byte("early"), Retain: true, ID: 77, Received: time.Now()},
			{Topic: "a/b", Payload: []byte("late"), ID: 78, Received: time.Now()},
		}, got)
	})
}

func TestShortAndPredefinedTopics(t *testing.T) {
	play(t, Config{Predefined: map[uint16]string{1: "pre/defined"}}, func(s *script, c *Client) {
		s.subscribed("a/b", 1) // the kinds of id do not collide
		for name, want := range map[string]packet{
			"pre/defined": {Flags: flags{TopicKind: mqttsn.Predefined}, TopicID: 1},
			"$c":          {Flags: flags{TopicKind: mqttsn.Short}, TopicID: 0x2463},
		} {
			done := s.subscribe(name)
			request := s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: want.TopicID})
			require.NoError(s, <-done)
			assert.Equal(s, []any{want.TopicKind, want.TopicID}, []any{request.TopicKind, request.TopicID})

			want.Type, want.QoS, want.Data = mqttsn.Publish, -1, []byte("x")
			require.NoError(s, c.Publish(s.Context(), Message{Topic: name, QoS: -1, Payload: want.Data}))
			assert.Equal(s, want, s.expect(mqttsn.Publish))
			s.send(want, event(1, 0, 0, "y"))
			s.logged(name+"=x", "a/b=y")
		}
		s.subscribe("/#")
		assert.Equal(s, "/#", s.expect(mqttsn.Subscribe).Topic)
	})
}

func TestReconnectRestoresSubscriptionsInOrder(t *testing.T) {
	play(t, Config{Reconnect: true, Retries: 1}, func(s *script, c *Client) {
		filters := []string{"z/#", "a/b", "m/+"}
		for _, filter := range append(filters, "z/#") {
			s.subscribed(filter, 1)
		}
		s.publish(Message{Topic: "$c"})
		s.answer(mqttsn.Publish, packet{Type: mqttsn.Disconnect})
		waiting := s.subscribe("new")
		for range 20 { // an outage
			s.expect(mqttsn.Connect)
		}
		s.send(event(1, 0, 0, "of the old session"), packet{Type: mqttsn.Disconnect}, packet{Type: mqttsn.ConnAck})
		for _, filter := range append(filters, "new") {
			request := s.expect(mqttsn.Subscribe)
			assert.Equal(s, filter, request.Topic)
			s.silent()
			s.send(packet{Type: mqttsn.SubAck, MessageID: request.MessageID})
		}
		require.NoError(s, <-waiting)
		s.logged("state=lost", "state=active")
		assert.Equal(s, Active, c.State())
	})
}

func TestStrayConnAckRestoresSubscriptions(t *testing.T) {
	play(t, Config{}, func(s *script, _ *Client) {
		s.subscribed("a/b", 1)
		s.send(packet{Type: mqttsn.ConnAck})
		assert.Equal(s, "a/b", s.expect(mqttsn.Subscribe).Topic)
	})
}

func TestReconnectAfterSleep(t *testing.T) {
	for _, answer := range []mqttsn.Type{mqttsn.PingResp, mqttsn.Disconnect} {
		play(t, Config{}, func(s *script, c *Client) {
			s.subscribed("a/b", 1)
			s.sleep()
			time.Sleep(time.Minute)
			done := s.start(c.Reconnect)
			s.answer(mqttsn.PingReq, packet{Type: answer})
			forgotten := answer == mqttsn.Disconnect
			assert.Equal(s, forgotten, s.accept().CleanSession)
			if forgotten {
				s.logged("state=lost")
				s.answer(mqttsn.Subscribe, packet{Type: mqttsn.SubAck, TopicID: 1})
			}
			require.NoError(s, <-done)
			s.send(event(1, 0, 0, "x"))
			s.logged("state=active", "a/b=x")
			s.expect(mqttsn.PingReq)
		})
	}
}

func TestCloseEndsCallsAndDeliversWhatWasAcknowledged(t *testing.T) {
	handled := 0
	play(t, Config{OnMessage: func(Message) { time.Sleep(time.Minute); handled++ }}, func(s *script, c *Client) {
		s.subscribed("a/b", 1)
		s.send(event(1, 0, 0, ""), event(1, 0, 0, ""))
		waiting := s.publish(Message{Topic: "ab", QoS: 1})
		s.expect(mqttsn.Publish)
		closed := s.start(func(context.Context) error { return c.Close() })
		require.ErrorIs(s, <-waiting, ErrClosed)
		s.expect(mqttsn.Disconnect) // lost
		assert.Zero(s, s.answer(mqttsn.Disconnect, packet{Type: mqttsn.Disconnect}).Duration)
		require.NoError(s, <-closed)
		<-c.Done()
		assert.Equal(s, 2, handled)
		assert.ErrorIs(s, c.Reconnect(s.Context()), ErrClosed)
	})
}

func TestCancelledCallLeavesTheSessionUsable(t *testing.T) {
	play(t, Config{}, func(s *script, c *Client) {
		ctx, cancel := context.WithTimeout(s.Context(), time.Second/2)
		defer cancel()
		_, err := c.Subscribe(ctx, "a/b", 0)
		require.ErrorIs(s, err, context.DeadlineExceeded)
		s.expect(mqttsn.Subscribe)
		s.subscribed("c/d", 1)
	})
}

func TestBadArguments(t *testing.T) {
	play(t, Config{}, func(s *script, c *Client) {
		for want, m := range map[string]Message{
			"wildcards":         {Topic: "a/+"},
			"not 3":             {Topic: "ab", QoS: 3},
			"predefined":        {Topic: "a/b", QoS: -1},
			"fit in a datagram": {Topic: "ab", QoS: 1, Payload: make([]byte, maxDatagram)},
		} {
			assert.ErrorContains(s, c.Publish(s.Context(), m), want)
		}
		assert.ErrorContains(s, <-s.subscribe(strings.Repeat("a", 2000)), "at most")
		assert.ErrorContains(s, c.Sleep(s.Context(), 0), "longer than 0")
		assert.ErrorContains(s, c.Wake(s.Context()), "not asleep")
		s.silent()
	})
	for want, config := range map[string]Config{
		"is missing":    {},
		"host:port":     {Gateway: "127.0.0.1"},
		"not both":      {Gateway: "127.0.0.1:1", Local: ":0", Conn: &net.UDPConn{}},
		"KeepAlive":     {Gateway: "127.0.0.1:1", KeepAlive: 24 * time.Hour},
		"the will":      {Gateway: "127.0.0.1:1", Will: &Message{}},
		"other version": {Gateway: "[::1]:1", Local: "127.0.0.1:0"},
	} {
		_, err := Dial(t.Context(), config)
		assert.ErrorContains(t, err, want)
	}
}

// FuzzGatewayPackets sends a busy client any packets, each led by its length, and requires it to end cleanly.
func FuzzGatewayPackets(f *testing.F) {
	f.Add([]byte{2, 0x18, 3, 5, 0, 2, 6, 2, 8, 7, 0x0a, 0, 1, 0, 1, 'a', 8, 0x0c, 0x40, 0, 1, 0, 1, 'x', 4, 0x10, 0, 1})
	f.Add([]byte{8, 0x13, 0, 0, 1, 0, 1, 0, 7, 0x0b, 0, 1, 0, 2, 1, 2, 0x17})
	f.Fuzz(func(t *testing.T, data []byte) {
		play(t, Config{Reconnect: true, QueueLength: 2}, func(s *script, c *Client) {
			c.lastID = 0
			calls := []chan error{s.subscribe("a/#"), s.publish(Message{Topic: "a/b", QoS: 2})}
			for data = data[:min(len(data), 500)]; len(data) > 0; time.Sleep(300 * time.Millisecond) {
				n := min(max(1, int(data[0])), len(data))
				s.toClient <- data[:n]
				data = data[n:]
			}
			c.Close()
			for _, done := range calls {
				s.Log(<-done) // any outcome will do, so long as the call ends
			}
			<-c.Done()
			for len(s.toGateway) > 0 {
				_, err := mqttsn.Decode(<-s.toGateway)
				require.NoError(s, err)
			}
		})
	})
}
