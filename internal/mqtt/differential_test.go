package mqtt_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// script is a random run of a few clients, under names of its own. It leaves out
// what MQTT lets brokers differ on: a client's filters do not overlap.
type script struct {
	t       *testing.T
	random  *rand.Rand
	address string
	prefix  string
	clients [4]*mqtttest.Wire
	// seen is the transcript: what was done, and what each client then got.
	seen []string
}

func pick[T any](s *script, among ...T) T { return among[s.random.IntN(len(among))] }

func (s *script) note(format string, args ...any) {
	s.seen = append(s.seen, fmt.Sprintf(format, args...))
}

func (s *script) message() message.Message {
	m := event(s.prefix+pick(s, "a", "a/x", "a/x/y", "b/x", "b/", "c"), pick[byte](s, 0, 1, 2), pick(s, "", fmt.Sprint(len(s.seen)), fmt.Sprint(len(s.seen))))
	m.Retained = s.random.IntN(3) == 0
	m.Properties = pick(s, nil, &message.Properties{ContentType: "t", User: []message.UserProperty{{Name: "k", Value: "v"}}})
	return m
}

func (s *script) connect(i int) {
	connect := packet.Connect{ClientID: fmt.Sprint(s.prefix, i), Version: packet.V311 + packet.Version(i%2), CleanStart: s.random.IntN(4) == 0}
	connect.Properties.SessionExpiry = new(pick[uint32](s, 0, 600, 600))
	if s.random.IntN(2) == 0 {
		connect.Will = &packet.Will{Message: s.message()}
		connect.Will.Payload = []byte("will")
	}
	s.clients[i] = mqtttest.DialWire(s.t, s.address, connect)
	s.note("%d connects, clean %v: present %v", i, connect.CleanStart, s.clients[i].Connack.SessionPresent)
}

// ask sends a request, and notes its answer and the events that overtake it.
func (s *script) ask(i int, request packet.Packet) (events []*packet.Publish) {
	w := s.clients[i]
	for w.Send(request); ; {
		p := mqtttest.Next[packet.Packet](w)
		require.NoError(s.t, w.Answer(p))
		switch p := p.(type) {
		case *packet.Publish:
			events = append(events, p)
		case *packet.Suback:
			s.note("%v", p.Reasons)
			return events
		case *packet.Unsuback:
			s.note("%v", p.Reasons)
			return events
		case *packet.Ack:
			if p.Kind == packet.PUBREC {
				w.Send(&packet.Ack{Kind: packet.PUBREL, ID: p.ID})
			} else if p.Kind != packet.PUBREL {
				return events
			}
		}
	}
}

func (s *script) act(i int) []*packet.Publish {
	w, filter := s.clients[i], s.prefix+pick(s, "a/#", "b/+", "c")
	switch action := s.random.IntN(12); {
	case w == nil:
		s.connect(i)
	case action < 3:
		sub := packet.Subscription{
			Filter: filter, QoS: pick[byte](s, 0, 1, 2), NoLocal: pick(s, false, true), RetainAsPublished: pick(s, false, true),
			RetainHandling: pick(s, packet.SendRetained, packet.SendRetained, packet.SendRetainedIfNew, packet.SendNoRetained),
		}
		id := pick[uint32](s, 0, 1, 200)
		s.note("%d subscribes %+v, id %d", i, sub, id)
		// Mosquitto 2.0.11 keeps a replaced subscription's options, which MQTT 5 forbids, so the old one goes first.
		s.ask(i, &packet.Unsubscribe{ID: w.NextID(), Filters: []string{filter}})
		return s.ask(i, &packet.Subscribe{ID: w.NextID(), Subscriptions: []packet.Subscription{sub}, Properties: packet.Properties{SubscriptionID: id}})
	case action == 3:
		s.note("%d unsubscribes %s", i, filter)
		return s.ask(i, &packet.Unsubscribe{ID: w.NextID(), Filters: []string{filter}})
	case action < 6:
		farewell := pick[packet.Packet](s, &packet.Disconnect{}, &packet.Connack{}) // the second is a breach, which brings the will
		s.note("%d leaves with %v", i, farewell.Type())
		w.Send(farewell)
		w.AwaitEnd()
		s.clients[i] = nil
	default:
		p := &packet.Publish{Message: s.message(), ID: w.NextID()}
		if s.note("%d publishes %s=%s, QoS %d, retain %v", i, p.Topic, p.Payload, p.QoS, p.Retained); p.QoS > 0 {
			return s.ask(i, p)
		}
		w.Send(p)
	}
	return nil
}

func (s *script) run(steps int) []string {
	for range steps {
		actor := s.random.IntN(len(s.clients))
		early := s.act(actor)
		for turn := range s.clients { // the actor first, so that the server has seen all that it sent
			i := (actor + turn) % len(s.clients)
			if s.clients[i] == nil {
				continue
			}
			events := append(early, s.clients[i].Drain()...) //nolint:gocritic // early is the first client's alone
			early = nil
			// Order is promised only within a topic and QoS.
			slices.SortStableFunc(events, func(a, b *packet.Publish) int {
				return slices.Compare([]string{a.Topic, string(a.QoS)}, []string{b.Topic, string(b.QoS)})
			})
			for _, e := range events {
				s.note("  %d gets %s=%s, QoS %d, retain %v, ids %v, %+v", i, e.Topic, e.Payload, e.QoS, e.Retained, e.SubscriptionIDs, e.Properties)
			}
		}
	}
	return s.seen
}

func TestRandomScriptsGoAsWithMosquitto(t *testing.T) {
	t.Parallel()
	seeds := uint64(20)
	if testenv.Long() {
		seeds = 500
	}
	ours, theirs := start(t, mqtt.Config{}, nil).Addr().String(), mqtttest.Mosquitto(t).Address
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			run := func(address string) []string {
				return (&script{t: t, random: rand.New(rand.NewPCG(seed, 0)), address: address, prefix: fmt.Sprint(seed, "/")}).run(100)
			}
			require.Equal(t, run(theirs), run(ours))
		})
	}
}
