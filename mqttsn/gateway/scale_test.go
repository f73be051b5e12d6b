package gateway

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn/internal/socket"
	"github.com/priodex/priodex/plan"
)

func TestDeliveriesAllocateNothing(t *testing.T) {
	conn, err := socket.Listen("127.0.0.1:0")
	require.NoError(t, err)
	defer conn.Close()
	allocations := func(subscribers int) float64 {
		w := newWorld(t, Config{})
		w.enforce(Policy{Links: []Link{{Name: "wide", Bandwidth: 1e9, Buffer: 1000}}})
		for n := range subscribers {
			client := netip.MustParseAddrPort(listenUDP(t, "127.0.0.1:0").LocalAddr().String())
			w.deviceAt(address{remote: client}).connect(fmt.Sprint(n), true).subscribe("a", 0)
		}
		w.batchLimit = batchSize
		out, batch := newSender(conn), make([]outgoing, 0, batchSize)
		e := &upstream.Event{Topic: "a", Payload: make([]byte, 100)}
		return testing.AllocsPerRun(20, func() {
			w.Publish(e, nil)
			w.Now += time.Millisecond
			batch, _ = w.collect(batch[:0])
			if len(batch) != subscribers || out.send(batch, true) > 0 {
				t.Error("not all were sent")
			}
		})
	}
	one := allocations(1)
	t.Logf("%v allocations for an event", one)
	assert.InDelta(t, one, allocations(100), 5, "a pool in the socket library may be emptied, but not 99 times")
}

// crowd is 10,000 clients with 10 subscriptions each among 1,000 topics, and their policy.
func crowd(b *testing.B) (*world, Policy) {
	w, policy := newWorld(b, Config{}), onRadio(1e9)
	for n := range 10_000 {
		flow, d := flowAt(n, 0, Levels), w.client(n, 0)
		for i := range 10 {
			filter := fmt.Sprint("building/sensor/", (n+100*i)%1000)
			d.subscribe(filter, 0)
			flow.Filters = append(flow.Filters, FilterTreatment{Filter: filter, Treatment: Treatment{Class: i % 3, Keep: 40}})
		}
		flow.Subscriber = fmt.Sprint("subscriber", n)
		policy.Flows = append(policy.Flows, flow)
	}
	w.enforce(policy)
	runtime.GC()
	return w, policy
}

// BenchmarkControl times the coordinator's calls. Delivery waits only for the part reported as locked.
func BenchmarkControl(b *testing.B) {
	w, policy := crowd(b)
	for _, changed := range []int{100, 10_000} {
		b.Run(fmt.Sprint("Apply/changed=", changed), func(b *testing.B) {
			var locked time.Duration
			for b.Loop() {
				for i := range changed {
					policy.Flows[i].Filters[0].Keep ^= 1
				}
				next, err := route.Compile(policy, w.Compiled)
				require.NoError(b, err)
				start := time.Now()
				w.Apply(next)
				locked += time.Since(start)
			}
			b.ReportMetric(float64(locked)/float64(b.N), "locked-ns/op")
		})
	}
	b.Run("Sessions", func(b *testing.B) {
		list := w.AppendSessions(nil)
		for b.Loop() {
			for n := range 100 {
				w.byID[fmt.Sprint("client", n)].client.Connect(port(n))
			}
			list = w.AppendSessions(list[:0])
		}
	})
	b.Run("Stats", func(b *testing.B) {
		var stats Stats
		for b.Loop() {
			stats = w.Stats(Stats{Topics: stats.Topics[:0]})
		}
	})
}

// BenchmarkFanOut times all of a delivery but the system call.
func BenchmarkFanOut(b *testing.B) {
	w := newWorld(b, Config{})
	for n := range 100 {
		w.client(n, 0, "a")
	}
	e := &upstream.Event{Topic: "a", Payload: make([]byte, 100)}
	batch, buffer := make([]outgoing, 0, batchSize), make([]byte, 0, 200)
	w.batchLimit = batchSize
	b.ReportAllocs()
	for b.Loop() {
		w.Publish(e, nil)
		batch, _ = w.collect(batch[:0])
		for i := range batch {
			buffer = batch[i].appendTo(buffer[:0])
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(100*b.N), "ns/delivery")
}

// BenchmarkWaitingTopics times an event's way through an adaptive gateway, all but the
// system call, while it is offered three times its link and nearly every topic waits.
func BenchmarkWaitingTopics(b *testing.B) {
	for _, delivery := range []plan.Delivery{plan.DeliverySample, plan.DeliveryLatest} {
		for _, topics := range []int{1000, 100_000} {
			b.Run(fmt.Sprint(delivery, "/", topics), func(b *testing.B) { benchmarkWaitingTopics(b, delivery, topics) })
		}
	}
}

func benchmarkWaitingTopics(b *testing.B, delivery plan.Delivery, topics int) {
	const payload, gap = 100, 10 * time.Microsecond
	w, p := newWorld(b, Config{}), adaptive(8*(payload+udpOverhead)/gap.Seconds()/3)
	// A client has ids for 65,534 topics.
	for group, weight := range []float64{1, 1.1, 1.2, 1.3} {
		p.Rules = append(p.Rules, rule(fmt.Sprint(group, "/#"), weight, 0))
		p.Rules[group].Delivery = delivery
		w.client(group, 0, p.Rules[group].Filter).oblige()
	}
	messages, random := make([]upstream.Event, topics), rand.New(rand.NewPCG(1, 1))
	for i := range messages {
		messages[i] = upstream.Event{Topic: fmt.Sprint(i%4, "/sensor/", i), Payload: make([]byte, payload)}
		w.Publish(&messages[i], nil)
		w.settle()
		w.device(i % 4).inbox = nil
	}
	w.enforce(p)
	w.batchLimit = batchSize
	batch, buffer := make([]outgoing, 0, batchSize), make([]byte, 0, 200)
	step := func() {
		w.Now += gap
		m := messages[random.IntN(topics)]
		m.Payload = make([]byte, payload)
		w.Publish(&m, nil)
		batch, _ = w.collect(batch)
		for i := range batch {
			buffer = batch[i].appendTo(buffer[:0])
		}
	}
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / 1e6
	}
	for range 2_000_000 {
		step()
	}
	before := heap()
	for b.Loop() {
		step()
	}
	waiting := 0
	for _, s := range w.byID {
		waiting += len(s.client.Waiting())
	}
	b.ReportMetric(float64(waiting), "waiting")
	b.ReportMetric(before, "MB-before")
	b.ReportMetric(heap(), "MB-after")
}
