package gateway

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// FuzzSessions reads its input as a script of packets, events, delays, broker
// faults and policies. The core must stay consistent at each step, and be empty
// once the clients have been silent for long enough.
func FuzzSessions(f *testing.F) {
	random := rand.NewChaCha8([32]byte{})
	for range 150 {
		script := make([]byte, 1500)
		_, _ = random.Read(script)
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		w := newWorld(t, Config{
			Predefined:    map[uint16]string{1: "a/x"},
			SessionExpiry: 30 * time.Second,
			Limits:        Limits{Clients: 3, Subscriptions: 3, Topics: 5, TopicIDs: 12, Queue: 6},
			Discovery:     &Discovery{},
			Store:         failingStore(t),
		})
		w.retained["a/y"] = upstream.Event{Topic: "a/y", Payload: []byte("kept"), QoS: 1, Retained: true}
		for s := (script{w, input}); len(s.rest) > 0; {
			s.step()
			if s.choose(4) > 0 {
				w.settle()
				w.verify()
			}
		}
		w.stalled, w.offline, w.publishErr = false, false, nil
		for _, d := range w.devices {
			d.obliging = false
		}
		w.advance(time.Minute)
		for range 5 {
			w.Now += 2 * longestPeriod
			w.settle()
		}
		w.verify()
		require.Zero(t, len(w.byID)+len(w.greetings)+len(w.siblings)+len(w.controls)+w.lateWills.Len(), "sessions leaked")
		topics, subscriptions, _ := w.Sizes()
		require.Zero(t, topics+subscriptions+w.Bytes(), "topics or events leaked")
	})
}

type script struct {
	*world
	rest []byte
}

func (s *script) choose(n int) int {
	if len(s.rest) == 0 {
		return 0
	}
	b := s.rest[0]
	s.rest = s.rest[1:]
	return int(b) % n
}

func pick[T any](s *script, options ...T) T { return options[s.choose(len(options))] }

func (s *script) name() string { return pick(s, "a/x", "a/x", "a/y", "a/y", "ab", "a/1", "a/2", "a/3") }
func (s *script) filter() string {
	return pick(s, "a/x", "a/#", "a/#", "a/+", "#", "ab", "forbidden", "a#", check.Topic)
}

func (s *script) step() {
	d := s.deviceAt(pick(s, address{remote: port(1)}, address{remote: port(2)}, address{remote: port(1)}, address{remote: port(2)},
		address{remote: port(3)}, address{port(3), "node"}))
	switch s.choose(20) {
	case 0, 1, 2, 3, 4:
		for range pick(s, 1, 1, 2, 8) {
			s.inject(s.name(), byte(s.choose(3)), pick(s, "small", "", string(make([]byte, 300)), "small"))
		}
	case 5, 6:
		s.advance(pick(s, time.Millisecond, 30*time.Millisecond, 300*time.Millisecond, 2*time.Second, 11*time.Second))
	case 7:
		s.enforce(s.policy())
	case 8:
		s.stalled, s.offline = s.choose(4) == 0, s.choose(4) == 0
		s.publishErr = pick(s, nil, nil, errors.New("refused"))
		d.obliging = s.choose(2) == 0
		s.admit(pick(s, nil, nil, nil, nil, nil, nil, nil, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}))
		s.admit(nil)
	case 9, 10, 11, 12:
		if len(d.inbox) > 0 { // answers one of the latest packets, rightly or wrongly
			answer, _ := acknowledgement(d.inbox[len(d.inbox)-1-s.choose(min(3, len(d.inbox)))].packet)
			answer.Code = pick(s, 0, 0, 0, 0, mqttsn.Congestion, mqttsn.InvalidTopicID, mqttsn.InvalidTopicID, mqttsn.NotSupported)
			d.post(answer)
		}
	case 13:
		n := min(s.choose(12), len(s.rest))
		s.receive(d.path, append([]byte{byte(n + 1)}, s.rest[:n]...))
		s.rest = s.rest[n:]
	default:
		d.post(s.request(d))
	}
}

func (s *script) request(d *device) packet {
	p := packet{Flags: flags{QoS: mqttsn.QoS(s.choose(4) - 1)}, MessageID: uint16(s.choose(3)), TopicID: uint16(s.choose(3))}
	p.ClientID = pick(s, d.remote.String(), d.remote.String(), port(1).String(), "other")
	p.Type = pick(s, mqttsn.Connect, mqttsn.Subscribe, mqttsn.Subscribe, mqttsn.Subscribe, mqttsn.Subscribe, mqttsn.Unsubscribe,
		mqttsn.Publish, mqttsn.Publish, mqttsn.PubRel, mqttsn.Register, mqttsn.PingReq, mqttsn.PingReq, mqttsn.Disconnect,
		mqttsn.WillTopic, mqttsn.WillMsg, mqttsn.WillTopicUpd, mqttsn.WillMsgUpd)
	if s.sessionAt(d.path) == nil && s.choose(4) > 0 {
		p.Type = mqttsn.Connect
	}
	p.Topic, p.Data = s.filter(), []byte{byte(s.choose(2))}
	p.Duration, p.CleanSession, p.Will = pick[uint16](s, 0, 5, 300, 300), s.choose(3) == 0, s.choose(5) == 0
	if p.TopicKind = pick(s, 0, 0, 0, 0, mqttsn.Predefined, mqttsn.Short); p.TopicKind == mqttsn.Short {
		p.TopicID, _ = mqttsn.ShortID(pick(s, "ab", check.Topic))
		p.Data = check.Request{}.Append(nil)
	}
	return p
}

func (s *script) policy() Policy {
	p := Policy{Marking: pick(s, MarkClass, MarkClass, MarkClass, MarkTicket, MarkNothing)}
	p.Adaptive = p.Marking == MarkClass && s.choose(2) == 0
	for range s.choose(3) {
		p.Rules = append(p.Rules, policy.Rule{Filter: pick(s, "a/x", "a/y", "#"), Worth: policy.Worth{
			Utility: plan.Utility{Weight: pick(s, 1.0, 50)}, Deadline: plan.Duration(pick(s, 0, 200*time.Millisecond)),
			Delivery: pick(s, "", plan.DeliverySample, plan.DeliveryLatest, plan.DeliveryAll), MaxRate: pick(s, 0.0, 0, 2),
		}})
	}
	for _, name := range []string{"one", "two"}[:pick(s, 0, 1, 1, 2)] {
		p.Links = append(p.Links, Link{
			Name: name, Bandwidth: pick(s, 2e4, 1e6), Overhead: 49, Buffer: pick(s, 2, 20), Classes: 3,
			DefaultClass: s.choose(3), RecoveryBudget: 1e4,
		})
	}
	if len(p.Links) == 2 && s.choose(2) == 0 {
		p.Links[1].Parent = "one"
	}
	treatment := func() Treatment {
		return Treatment{Class: s.choose(3), Keep: pick(s, Levels, Levels, 30, 0), Downgrade: s.choose(4) == 0}
	}
	for n := range s.choose(4) {
		f := Flow{Client: port(n + 1), Subscriber: "s", Treatment: treatment(), Filters: []FilterTreatment{{Filter: s.filter(), Treatment: treatment()}}}
		if len(p.Links) > 0 {
			f.Link = pick(s, p.Links...).Name
		}
		p.Flows = append(p.Flows, f)
	}
	return p
}
