package gateway

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

// coarseTimer wakes the core up to 2 ms late.
func coarseTimer() func() time.Duration {
	random := rand.New(rand.NewPCG(1, 2))
	return func() time.Duration { return time.Duration(random.IntN(int(2 * time.Millisecond))) }
}

func TestPacerFillsTheLinkDespiteACoarseTimer(t *testing.T) {
	for _, bandwidth := range []float64{1e5, 1e6, 1e7, 1e8} {
		w := newWorld(t, Config{})
		policy := onRadio(bandwidth)
		policy.Links[0].Buffer = 5000
		w.enforce(policy)
		d := w.client(1, 0, "a")
		w.advance(time.Second)
		w.lateness = coarseTimer()
		start, service := w.Now, time.Duration(1e12/bandwidth)
		w.emit("a", 0, make([]string, 5000)...)
		w.advance(time.Minute)
		require.Len(t, d.inbox, 5000)
		for i, a := range d.inbox {
			if late := a.at - start - time.Duration(i)*service; late < 0 || late > 2*time.Millisecond {
				require.FailNow(t, "off the timetable", "packet %d at %v bit/s is %v late", i, bandwidth, late)
			}
		}
	}
}

func TestPacerBoundsItsBurstAfterAStallAndSavesNoIdleTime(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e6))
	d := w.client(1, 0, "a")
	w.advance(time.Second)
	w.emit("a", 0, make([]string, 100)...)
	assert.Len(t, d.drain(), 1)
	w.Now += time.Second
	w.settle()
	assert.Len(t, d.drain(), int(sched.MaxCatchUp/time.Millisecond)+1)
}

func TestControlPacketsAndFragmentsCountAgainstTheLink(t *testing.T) {
	w := newWorld(t, Config{})
	policy := onRadio(8000) // a byte in a millisecond
	policy.Links[0].MTU = 225
	w.enforce(policy)
	d := w.client(1, 0, "a")
	w.advance(time.Second)
	d.post(packet{Type: mqttsn.PingReq})
	w.emit("a", 0, strings.Repeat("x", 201), "")
	w.advance(time.Second)
	assert.Equal(t, (125-7+2)*time.Millisecond, d.inbox[1].at-d.inbox[0].at)
	assert.Equal(t, (201+3*125)*time.Millisecond, d.inbox[2].at-d.inbox[1].at)
}

// The reference is the mean delay of a non-preemptive M/D/1 priority queue (Cobham's formula).
func TestPacerDelaysMatchThePriorityModel(t *testing.T) {
	const service, classLoad = 1e-3, 0.25
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e6, flowAt(0, 0, Levels), flowAt(1, 1, Levels), flowAt(2, 2, Levels)))
	names := numbers(0, 3)
	for n, name := range names {
		w.client(n, 0, name)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range 150_000 {
		w.advance(time.Duration(random.ExpFloat64() * service / (3 * classLoad) * 1e9))
		n := random.IntN(3)
		w.inject(names[n], 0, "")
		w.device(n).inbox = w.device(n).inbox[:0]
	}
	for class, stats := range w.stats().Links[0].Classes {
		above := classLoad * float64(class)
		want := 3*classLoad*service/2/((1-above)*(1-above-classLoad)) + service
		assert.InEpsilon(t, want, stats.DelaySeconds/float64(stats.Sent), 0.03, "class %d", class)
	}
}

func TestFullQueueEvictsTheLowestClassAndNeverAReliableEvent(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e5, flowAt(0, 0, Levels), flowAt(1, 1, Levels), flowAt(2, 2, Levels)))
	high, middle, low := w.client(0, 0, "high"), w.client(1, 0, "middle"), w.client(2, 1, "low").oblige()
	w.emit("low", 0, numbers(0, 70)...)
	w.emit("low", 1, "reliable")
	w.emit("middle", 0, numbers(0, 70)...)
	w.emit("high", 0, numbers(0, 70)...)
	w.advance(time.Minute)
	assert.Equal(t, numbers(0, 70), high.drain())
	assert.Equal(t, numbers(0, 30), middle.drain())
	assert.Equal(t, []string{"reliable"}, low.drain(), "once, though it waited longer than a retry")
	assert.Equal(t, counts{"link_full": 110}, w.discarded())
}

func TestClientsOfOneClassShareAFullQueueEvenly(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e6))
	for n := range 10 {
		w.client(n, 0, "a")
	}
	for range 1000 {
		w.emit("a", 0, "")
		w.advance(5 * time.Millisecond)
	}
	for n := range 10 {
		assert.InDelta(t, 500, len(w.device(n).inbox), 10)
	}
}

func TestOverloadedGatewayShedsTheLowestClassAndRecovers(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(Policy{Flows: []Flow{
		{Client: port(1), Treatment: Treatment{Class: 0, Keep: Levels}}, {Client: port(2), Treatment: Treatment{Class: 1, Keep: Levels}},
	}})
	w.client(1, 0, "high")
	low := w.client(2, 0, "low")
	high, flood := &upstream.Event{Topic: "high"}, &upstream.Event{Topic: "low"}
	sent, sentHigh := 0, 0
	const rounds = 3000
	for range rounds { // twice as much comes as the sender takes
		for range w.batchLimit / 2 {
			for _, e := range []*upstream.Event{flood, flood, high, flood} {
				w.Publish(e, nil)
			}
		}
		batch, _ := w.collect(nil)
		sent += len(batch)
		for _, out := range batch {
			if out.peer.remote == port(1) {
				sentHigh++
			}
		}
		w.Dispatch()
	}
	assert.InDelta(t, rounds*w.batchLimit/2, sentHigh, float64(w.batchLimit), "all but those in the next batch")
	waiting := w.byID["client2"].client.Events()
	assert.EqualValues(t, 2*rounds*w.batchLimit, uint64(sent+len(w.batch)+waiting)+w.Discards[route.Overload])
	assert.LessOrEqual(t, waiting, route.Backlog)

	w.advance(time.Second)
	assert.Zero(t, w.Bytes())
	low.drain()
	w.emit("low", 0, "again")
	assert.Equal(t, []string{"again"}, low.drain())
}
