package gateway

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/plan"
)

// The top weight's traffic fits the link. Around it, random clients subscribe
// to random filters at any QoS, fetch retained sets, lose acknowledgements and
// flood the gateway with requests, while other topics burst.
func TestATopEventWaitsOnlyForItsEqualsAndControlPackets(t *testing.T) {
	seeds := uint64(15)
	if testenv.Long() {
		seeds = 500
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { newScene(t, seed).check() })
	}
}

type scene struct {
	*world
	*rand.Rand
	bandwidth float64
	// listeners take the alarms, and others what they like.
	listeners, others []*device
	alarms            int
}

func oneOf[T any](r *rand.Rand, options ...T) T { return options[r.IntN(len(options))] }

func newScene(t *testing.T, seed uint64) *scene {
	s := &scene{world: newWorld(t, Config{}), Rand: rand.New(rand.NewPCG(seed, 1))}
	s.bandwidth = oneOf(s.Rand, 64e3, 128e3, 1e6)
	p := adaptive(s.bandwidth, rule("t/alarm/#", 100, oneOf(s.Rand, 0, 2*time.Second)))
	for _, group := range numbers(0, 4) {
		r := rule("t/"+group+"/#", oneOf(s.Rand, 0.1, 1, 20, 99), oneOf(s.Rand, 0, 0, 300*time.Millisecond, 2*time.Second))
		r.Delivery = oneOf(s.Rand, "", "", plan.DeliverySample, plan.DeliveryLatest, plan.DeliveryAll)
		p.Rules = append(p.Rules, r)
	}
	s.enforce(p)
	for _, n := range numbers(0, oneOf(s.Rand, 0, 50, 1000)) {
		name := fmt.Sprint("t/", s.IntN(4), "/kept", n)
		s.retained[name] = upstream.Event{Topic: name, Payload: make([]byte, s.IntN(300)), QoS: byte(s.IntN(3)), Retained: true}
	}
	for n := range 1 + s.IntN(2) {
		s.listeners = append(s.listeners, s.client(n, mqttsn.QoS(s.IntN(3)), oneOf(s.Rand, "#", "t/#", "t/alarm/+")).oblige())
	}
	for n := range s.IntN(5) {
		s.others = append(s.others, s.device(10+n).oblige())
		s.others[n].post(packet{Type: mqttsn.Connect, Duration: 1000, ClientID: fmt.Sprint("other", n)})
	}
	for range 300 {
		s.step()
	}
	s.advance(time.Second)
	return s
}

func (s *scene) step() {
	switch choice := s.IntN(10); {
	case choice < 2:
		s.alarms++
		s.stamped(fmt.Sprint("t/alarm/", s.IntN(4)), byte(s.IntN(3)), 60)
	case choice < 7:
		group, topics, size, qos := s.IntN(4), oneOf(s.Rand, 1, 1, 20, 1000), oneOf(s.Rand, 40, 200, 1200), byte(s.IntN(3))
		for range oneOf(s.Rand, 1, 10, 100) {
			s.stamped(fmt.Sprint("t/", group, "/", s.IntN(topics)), qos, size)
		}
	case len(s.others) == 0:
	case choice == 7:
		filter := fmt.Sprint("t/", s.IntN(4), oneOf(s.Rand, "/#", "/+", "/0"))
		oneOf(s.Rand, s.others...).post(packet{Type: mqttsn.Subscribe, Flags: flags{QoS: mqttsn.QoS(s.IntN(3))}, MessageID: uint16(s.Uint32()), Topic: filter})
	case choice == 8:
		for d, n := oneOf(s.Rand, s.others...), oneOf(s.Rand, 1, 200); n > 0; n-- {
			d.post(packet{Type: mqttsn.PingReq})
		}
	default:
		oneOf(s.Rand, s.others...).obliging = s.IntN(2) == 0
	}
	s.advance(time.Duration(s.IntN(80)) * time.Millisecond)
}

// transmission is a packet's time on the link.
type transmission struct {
	arrival
	to        *device
	lasts     time.Duration
	alarm     bool
	published time.Duration
	isControl bool
}

func (s *scene) transmissions() (all []transmission) {
	for _, d := range s.devices {
		for _, a := range d.inbox {
			encoded, _ := a.AppendBinary(nil)
			size := len(encoded) - shortHeader + udpOverhead
			t := transmission{arrival: a, to: d, alarm: strings.HasPrefix(a.Topic, "t/alarm/")}
			if t.isControl = a.Type != mqttsn.Publish && a.Type != mqttsn.Register; bytes.HasPrefix(a.Data, []byte("t/alarm/")) {
				sent, _ := strconv.ParseInt(strings.Fields(string(a.Data))[1], 10, 64)
				t.alarm, t.published = true, time.Duration(sent)
			}
			t.lasts = time.Duration(float64(size) * 8e9 / (0.99 * s.bandwidth))
			all = append(all, t)
		}
	}
	slices.SortFunc(all, func(a, b transmission) int { return cmp.Compare(a.at, b.at) })
	return all
}

func (s *scene) check() {
	all := s.transmissions()
	for _, d := range s.listeners {
		require.Len(s.t, d.waits("t/alarm/#"), s.alarms)
	}
	for i, alarm := range all {
		if alarm.published == 0 {
			continue
		}
		// Behind a QoS 2 exchange, whose PUBREL is a control packet beyond its share, the link serves others.
		var control, longest time.Duration
		lesser, allowed := 0, 0
		for _, t := range slices.Backward(all[:i]) {
			if t.at < alarm.published {
				break
			}
			switch {
			case t.isControl:
				control, longest = control+t.lasts, max(longest, t.lasts)
			case !t.alarm && t.at > alarm.published:
				lesser++
			}
			if alarm.QoS > 0 && t.to == alarm.to && t.Type == mqttsn.PubRel {
				allowed = math.MaxInt
			}
		}
		wait := alarm.at - alarm.published
		require.LessOrEqual(s.t, lesser, allowed, "packets of lesser worth that began in a wait of %v at QoS %d", wait, alarm.QoS)
		require.LessOrEqual(s.t, control, wait/4+25*time.Millisecond+longest, "control packets in a wait of %v", wait)
	}
}
