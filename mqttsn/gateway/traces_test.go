package gateway

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/score"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

const udpOverhead = 49

func adaptive(bandwidth float64, rules ...policy.Rule) Policy {
	link := Link{Name: "radio", Bandwidth: bandwidth, Headroom: 0.01, Overhead: udpOverhead, Buffer: 2000}
	return Policy{Adaptive: true, Links: []Link{link}, Rules: rules}
}

func rule(filter string, weight float64, deadline time.Duration) policy.Rule {
	return policy.Rule{Filter: filter, Worth: policy.Worth{Utility: plan.Utility{Weight: weight}, Deadline: plan.Duration(deadline)}}
}

// play sends a trace to one client on "#" in virtual time, REGISTERs included.
func play(t testing.TB, trace score.Trace, bandwidth float64, delivery plan.Delivery) score.Score {
	w, p := newWorld(t, Config{}), adaptive(bandwidth)
	for _, r := range trace.Rules {
		p.Rules = append(p.Rules, rule(r.Filter, r.Weight, r.Deadline))
		p.Rules[len(p.Rules)-1].Delivery = delivery
	}
	w.enforce(p)
	d := w.client(1, 0, "#").oblige()
	w.advance(time.Second)
	start := w.Now
	for i, e := range trace.Events {
		w.advance(start + e.At - w.Now)
		payload := make([]byte, max(e.Size, 4))
		binary.BigEndian.PutUint32(payload, uint32(i))
		w.Publish(&upstream.Event{Topic: e.Topic, Payload: payload}, nil)
	}
	w.advance(30 * time.Second)
	run := score.Run{Trace: trace, Cost: score.MQTTSN, Bandwidth: bandwidth}
	for _, a := range d.inbox {
		if a.Type == mqttsn.Publish {
			transmission := time.Duration(float64(len(a.Data)+udpOverhead) * 8e9 / bandwidth)
			run.Arrivals = append(run.Arrivals, score.Arrival{Event: int(binary.BigEndian.Uint32(a.Data)), At: a.at - start + transmission})
		}
	}
	return run.Score()
}

// eachTrace also plays the files that PRIODEX_TRACES lists.
func eachTrace(t *testing.T, test func(*testing.T, score.Trace)) {
	for name, generate := range score.Generators {
		for seed := range uint64(2) {
			t.Run(fmt.Sprint(name, seed), func(t *testing.T) { test(t, generate(seed, 40*time.Second)) })
		}
	}
	for path := range strings.FieldsFuncSeq(os.Getenv("PRIODEX_TRACES"), func(r rune) bool { return r == ',' }) {
		trace, err := score.Open(path)
		require.NoError(t, err)
		t.Run(trace.Name, func(t *testing.T) { test(t, trace) })
	}
}

func TestTracesComeCloseToTheBound(t *testing.T) {
	eachTrace(t, func(t *testing.T, trace score.Trace) {
		got := play(t, trace, 128e3, "")
		t.Log(got)
		assert.Greater(t, got.OfBound, 0.98)
		assert.Empty(t, got.Silent)
		for _, r := range got.Rules {
			assert.Equal(t, r.Arrived, r.OnTime, "%s: nothing is sent too late", r.Filter)
		}
	})
}

func TestSamplesWithNoDeadlineEndOnTheirLastValue(t *testing.T) {
	eachTrace(t, func(t *testing.T, trace score.Trace) {
		for i := range trace.Rules {
			trace.Rules[i].Deadline = 0
		}
		got := play(t, trace, 128e3, "")
		t.Log(got)
		assert.Greater(t, got.OfBound, 0.98)
		assert.Empty(t, got.OldValue)
	})
}

// simpleStateRule scores the rule that latest is measured against. When the link falls
// free it sends the topic with the highest √(weight ÷ size) × time out of date.
func simpleStateRule(trace score.Trace, bandwidth float64) score.Score {
	type state struct {
		event int
		since time.Duration
		slope float64
	}
	run := score.Run{Trace: trace, Cost: score.MQTTSN, Bandwidth: bandwidth}
	waiting := map[string]*state{}
	var now time.Duration
	for next := 0; next < len(trace.Events) || len(waiting) > 0; {
		if len(waiting) == 0 {
			now = max(now, trace.Events[next].At)
		}
		for ; next < len(trace.Events) && trace.Events[next].At <= now; next++ {
			e := trace.Events[next]
			if waiting[e.Topic] == nil {
				waiting[e.Topic] = &state{since: e.At}
			}
			waiting[e.Topic].event, waiting[e.Topic].slope = next, math.Sqrt(trace.Rules[trace.RuleOf(e.Topic)].Weight/score.MQTTSN(e))
		}
		var best *state
		urgency := func(s *state) float64 { return s.slope * (now - s.since).Seconds() }
		for _, s := range waiting {
			if best == nil || cmp.Or(cmp.Compare(urgency(s), urgency(best)), best.event-s.event) > 0 {
				best = s
			}
		}
		e := trace.Events[best.event]
		now += time.Duration(score.MQTTSN(e) * 8e9 / bandwidth)
		run.Arrivals = append(run.Arrivals, score.Arrival{Event: best.event, At: now})
		delete(waiting, e.Topic)
	}
	return run.Score()
}

func TestLatestIsAboutAsFreshAsTheSimpleRule(t *testing.T) {
	eachTrace(t, func(t *testing.T, trace score.Trace) {
		got, simple := play(t, trace, 128e3, plan.DeliveryLatest), simpleStateRule(trace, 128e3)
		t.Log("staleness", got.Staleness, "against", simple.Staleness)
		assert.Less(t, got.Staleness, 2*simple.Staleness)
		assert.Empty(t, got.OldValue)
	})
}
