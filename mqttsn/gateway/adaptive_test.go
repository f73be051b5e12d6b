package gateway

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// source publishes a topic at a steady rate.
type source struct {
	topic      string
	rate, size int
	qos        byte
}

// stream publishes for a time, in steps of 5 ms. A payload is its topic, its time, and padding.
func (w *world) stream(length time.Duration, sources ...source) {
	const step = 5 * time.Millisecond
	for at := time.Duration(0); at < length; at += step {
		for _, s := range sources {
			count := func(until time.Duration) int { return int(math.Ceil(until.Seconds()*float64(s.rate) - 1e-9)) }
			for range count(at+step) - count(at) {
				w.stamped(s.topic, s.qos, s.size)
			}
		}
		w.advance(step)
	}
}

func (w *world) stamped(name string, qos byte, size int) {
	w.inject(name, qos, fmt.Sprintf("%-*s", size, fmt.Sprint(name, " ", int64(w.Now))))
}

// waits returns how long each event under a filter waited in the gateway.
func (d *device) waits(filter string) (waits []time.Duration) {
	for _, a := range d.inbox {
		if fields := strings.Fields(string(a.Data)); a.Type == mqttsn.Publish && !a.Dup && len(fields) == 2 && topic.Covers(filter, fields[0]) {
			sent, _ := strconv.ParseInt(fields[1], 10, 64)
			waits = append(waits, a.at-time.Duration(sent))
		}
	}
	return waits
}

func (d *device) assertGot(filter string, count int, within time.Duration) {
	d.w.t.Helper()
	if waits := d.waits(filter); assert.Len(d.w.t, waits, count, filter) {
		assert.LessOrEqual(d.w.t, slices.Max(waits), within, filter)
	}
}

func TestAnIntentsWildcardIsServedTopicByTopic(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(64e3)
	worth := rule("", 5, 0).Worth
	p.Flows = []Flow{{Client: port(1), Filters: []FilterTreatment{{Filter: "building/#", Treatment: Treatment{Keep: 2, Worth: &worth}}}}}
	w.enforce(p)
	d := w.client(1, 0, "building/#").oblige()
	w.stream(15*time.Second, source{"building/video", 200, 1200, 0}, source{"building/smoke", 4, 110, 0})
	w.advance(time.Second)
	d.assertGot("building/smoke", 60, 400*time.Millisecond) // two frames: the first is registered before it is sent
	assert.Greater(t, len(d.waits("building/video")), 85, "the rest of the link is used")
}

func TestNewTopicsOfEqualWorthDelayNoLiveTopic(t *testing.T) {
	for _, topics := range []int{300, 20_000} {
		w := newWorld(t, Config{})
		w.enforce(adaptive(64e3))
		d := w.client(1, 0, "b/#").oblige()
		sources := []source{{"b/video", 200, 1200, 0}, {"b/smoke", 4, 110, 0}}
		w.stream(2*time.Second, sources...)
		for _, n := range numbers(0, topics) {
			w.stamped("b/new/"+n, 0, 30)
		}
		w.stream(8*time.Second, sources...)
		w.advance(8 * time.Minute)
		d.assertGot("b/smoke", 40, 600*time.Millisecond)
		assert.Len(t, d.waits("b/new/#"), topics)
	}
}

func TestRegistersAndRetainedEventsWaitInTheirTopicsTurn(t *testing.T) {
	for _, retained := range []bool{false, true} {
		for qos := range byte(2) {
			w := newWorld(t, Config{})
			// The alarm is not even the link's top weight.
			w.enforce(adaptive(64e3, rule("mayday", 1000, 0), rule("alarm", 100, 0), rule("dev/#", 0.1, 0)))
			listener, other := w.client(1, mqttsn.QoS(qos), "alarm", "mayday").oblige(), w.client(2, 0).oblige()
			w.emit("mayday", 0, "")
			if !retained {
				other.subscribe("dev/#", mqttsn.QoS(qos))
			}
			for _, n := range numbers(0, 2000) {
				if m := (upstream.Event{Topic: "dev/" + n, Payload: []byte("state"), QoS: qos, Retained: retained}); retained {
					w.retained[m.Topic] = m
				} else {
					w.Publish(&m, nil)
				}
			}
			if retained {
				other.subscribe("dev/#", mqttsn.QoS(qos))
			}
			w.stream(40*time.Second, source{"alarm", 4, 110, qos})
			listener.assertGot("alarm", 160, 40*time.Millisecond)
			assert.Len(t, other.events(), 2000)
		}
	}
}

func TestQoSBuysReliabilityAndNotRank(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(200e3, rule("smoke", 1000, 0)))
	listener, other := w.client(1, 0, "smoke"), w.client(2, 0).oblige()
	assert.EqualValues(t, 1, other.subscribe("bulk", 1).QoS)
	w.stream(10*time.Second, source{"bulk", 20, 1000, 1}, source{"smoke", 20, 500, 0})
	w.advance(time.Minute)
	listener.assertGot("smoke", 200, 43*time.Millisecond)
	assert.Len(t, other.waits("bulk"), 200)
}

func TestOnlyAnAdmittedFloorGoesAheadOfWorth(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(128e3, rule("valuable", 100, 0))
	p.Flows = []Flow{{Client: port(1), Filters: []FilterTreatment{{Filter: "floor", Treatment: Treatment{Floor: 0.3}}}}}
	w.enforce(p)
	d := w.client(1, 0, "floor", "valuable")
	w.stream(10*time.Second, source{"floor", 100, 111, 0}, source{"valuable", 200, 111, 0})
	assert.InDelta(t, 300, len(d.waits("floor")), 3)
	assert.InDelta(t, 690, len(d.waits("valuable")), 5)
}

func TestAStarvedRetransmissionHoldsUpNoAlarm(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(64e3, rule("alarm", 100, 0), rule("flood", 10, 0), rule("log", 0.001, 0)))
	d := w.client(1, 1, "alarm", "flood", "log")
	w.advance(time.Second)
	w.stamped("log", 1, 100) // and its acknowledgement is lost
	flood := source{"flood", 100, 100, 0}
	w.stream(1500*time.Millisecond, flood)
	require.False(t, slices.ContainsFunc(d.inbox, func(a arrival) bool { return a.Dup }), "the copy waits in its topic's turn")
	d.oblige()
	w.stream(time.Second, flood, source{"alarm", 1, 100, 1})
	d.assertGot("alarm", 1, 40*time.Millisecond)
}

func TestAShedTopicGetsFreshEventsEvenlySpread(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(128e3))
	d := w.client(1, 0, "a", "b")
	sources := []source{{"a", 200, 111, 0}, {"b", 200, 111, 0}}
	w.stream(3*time.Second, sources...)
	d.drain()
	w.stream(10*time.Second, sources...)
	assert.InDelta(t, 990, len(d.inbox), 2, "the link never idles")
	assert.Less(t, slices.Max(d.waits("#")), 120*time.Millisecond)
	assert.NotContains(t, strings.Join(slices.Collect(func(yield func(string) bool) {
		for _, payload := range d.events() {
			yield(payload[:1])
		}
	}), ""), "aaaaa")
}

func TestABurstOnALinkWithRoomArrivesWholeAndInOrder(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(1e6))
	d := w.client(1, 0, "a", "b")
	for i, n := range numbers(0, 5000) {
		w.inject([]string{"a", "b"}[i%2], 0, n)
	}
	w.advance(time.Minute)
	assert.Equal(t, numbers(0, 5000), d.events())
}

func TestAWorthlessTopicIsNeverSilentForTenSeconds(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(128e3, rule("flood", 1000, 0), rule("#", 0.001, time.Second)))
	d, sources := w.client(1, 0, "#").oblige(), []source{{"flood", 200, 111, 0}}
	for _, n := range numbers(0, 30) {
		sources = append(sources, source{"low/" + n, 1, 111, 0})
	}
	w.advance(time.Second)
	last, start := map[string]time.Duration{}, w.Now
	w.stream(time.Minute, sources...)
	for _, a := range d.inbox {
		if a.Type == mqttsn.Publish {
			name := strings.Fields(string(a.Data))[0]
			require.Less(t, a.at-max(last[name], start), 10*time.Second, name)
			last[name] = a.at
		}
	}
	assert.Len(t, last, len(sources))
	assert.Less(t, len(d.waits("low/#")), 6000*5/100+30, "5% of the link, and what went before the flood was known")
}

func TestMaxRateHoldsOnAnIdleLink(t *testing.T) {
	for delivery, want := range map[plan.Delivery]int{plan.DeliverySample: 11, plan.DeliveryLatest: 11, plan.DeliveryAll: 500} {
		for _, isAdaptive := range []bool{true, false} {
			w, p := newWorld(t, Config{}), adaptive(1e9, rule("#", 1, 0))
			p.Adaptive, p.Rules[0].MaxRate, p.Rules[0].Delivery = isAdaptive, 2, delivery
			w.enforce(p)
			d := w.client(1, 0, "a", "b")
			w.stream(5*time.Second, source{"a", 100, 50, 0}, source{"b", 100, 50, 0})
			assert.InDelta(t, 10, len(d.waits("a")), 1)
			w.advance(5 * time.Minute)
			assert.Len(t, d.waits("a"), want, delivery)
			assert.Contains(t, string(d.inbox[len(d.inbox)-1].Data), fmt.Sprint(int64(w.Now-5*time.Minute-10*time.Millisecond)), "it ends on the last value")
			assert.EqualValues(t, 2*(500-want), w.Discards[route.Replaced])
		}
	}
}

func TestLatestUnderTicketsKeepsItsShareAndItsLastValue(t *testing.T) {
	w, p := newWorld(t, Config{}), onRadio(1e9, flowAt(1, 0, 9))
	p.Rules = []policy.Rule{{Filter: "a", Worth: policy.Worth{Delivery: plan.DeliveryLatest}}}
	w.enforce(p)
	d := w.client(1, 0, "a")
	for _, n := range numbers(0, 2*Levels) {
		w.emit("a", 0, n)
		w.advance(time.Millisecond)
	}
	w.advance(3 * time.Second)
	got := d.events()
	assert.InDelta(t, 18, len(got), 1)
	assert.Equal(t, "125", got[len(got)-1])
}

func TestNestedLinksFitEveryLevel(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(160e3, rule("first", 100, 0), rule("alarm", 1000, 0))
	for n, name := range []string{"left", "right"} {
		p.Links = append(p.Links, Link{Name: name, Parent: "radio", Bandwidth: 128e3, Overhead: udpOverhead, Buffer: 1})
		p.Flows = append(p.Flows, Flow{Client: port(n), Link: name})
	}
	w.enforce(p)
	left, right := w.client(0, 0, "first"), w.client(1, 0, "second", "alarm")
	w.stream(10*time.Second, source{"first", 200, 111, 0}, source{"second", 200, 111, 0}, source{"alarm", 2, 111, 0})
	assert.InDelta(t, 950, len(left.inbox), 50, "the valuable topic fills its own link, but for its waits for the parent")
	assert.InDelta(t, 1237, len(left.inbox)+len(right.inbox), 10, "and the other gets what the parent has left")
	right.assertGot("alarm", 20, 20*time.Millisecond)
}

func TestCountsAddUpForEachSubscription(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(64e3, rule("s/late", 1, 200*time.Millisecond), rule("state", 1, 0))
	p.Rules[1].Delivery = plan.DeliveryLatest
	w.enforce(p)
	d := w.client(1, 0, "s/#", "s/late", "state").oblige()
	w.stream(5*time.Second, source{"s/flood", 100, 100, 0}, source{"s/late", 100, 100, 0}, source{"state", 100, 100, 0})
	w.advance(time.Minute)
	topics := map[string]string{"s/#": "s/flood", "s/late": "s/late", "state": "state"}
	require.Len(t, w.stats().Subscriptions, 3)
	for _, s := range w.stats().Subscriptions {
		assert.EqualValues(t, 500, s.Offered)
		assert.EqualValues(t, len(d.waits(topics[s.Filter])), s.Sent)
		assert.Equal(t, s.Offered, s.Sent+s.Replaced+s.Expired+s.Shed)
		assert.Equal(t, s.Filter == "state", s.Replaced > 0)
		assert.Equal(t, s.Filter == "s/late", s.Expired > 0)
	}
}

func TestReliableEventsPassAnUnansweredRegisterOnlyIfWorthMore(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(1e6, rule("alarm", 100, 0)))
	d := w.client(1, 1, "new/#", "known", "alarm")
	w.emit("new/x", 1, "first")
	w.advance(10 * time.Millisecond)
	d.expect(mqttsn.Register) // and it is lost
	d.oblige()
	w.emit("known", 1, "second")
	w.emit("alarm", 1, "fire")
	w.advance(2 * time.Second)
	assert.Equal(t, []string{"fire", "first", "second"}, d.events())
}

// At the optimum of 3 ln(1+a) + 2 ln(1+b), with a + b = 0.99, the shares are 0.794 and 0.196.
func TestBacklogsShareALinkAsSamplesDo(t *testing.T) {
	for _, delivery := range []plan.Delivery{plan.DeliverySample, plan.DeliveryAll} {
		w, p := newWorld(t, Config{}), adaptive(128e3, rule("a", 3, 0), rule("b", 2, 0), rule("alarm", 100, 0))
		p.Rules[0].Delivery, p.Rules[1].Delivery = delivery, delivery
		w.enforce(p)
		d := w.client(1, 0, "a", "b", "alarm")
		w.emit("alarm", 0, "")
		w.stream(40*time.Second, source{"a", 100, 111, 0}, source{"b", 100, 111, 0})
		assert.InDelta(t, 0.794, float64(len(d.waits("a")))/4000, 0.02, delivery)
		assert.InDelta(t, 0.196, float64(len(d.waits("b")))/4000, 0.02, delivery)
	}
}
