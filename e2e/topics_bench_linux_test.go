package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/mqttsn/client"
)

// BenchmarkWaitingTopics offers the service three times what its link carries, on topics
// chosen at random, and reports the whole process's processor time for an event and its memory.
func BenchmarkWaitingTopics(b *testing.B) {
	const rate, payload, clients, settling, measured = 30_000, 100, 4, 20 * time.Second, 10 * time.Second
	for _, topics := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(topics), func(b *testing.B) {
			s := startSiteWith(b, fmt.Sprintf("links: [{name: radio, bandwidth: %d}]", rate*(payload+49)*8/3))
			var received atomic.Int64
			for n := range clients { // a client has ids for 65,534 topics
				s.subscribe(fmt.Sprint(n, "/#"), 0, func(client.Message) { received.Add(1) })
			}
			publisher := s.connectPublisher()
			random := rand.New(rand.NewPCG(1, 1))
			offer := func(length time.Duration) {
				for ticks, n := time.Tick(10*time.Millisecond), length/(10*time.Millisecond); n > 0; n-- {
					for range rate / 100 {
						i := random.IntN(topics)
						publisher.add(fmt.Sprint(i%clients, "/sensor/", i), make([]byte, payload), false)
					}
					publisher.flush()
					<-ticks
				}
			}
			offer(settling)
			for b.Loop() {
				busy, before := usageOf(b, s.process.Pid)
				received.Store(0)
				offer(measured)
				busyAfter, after := usageOf(b, s.process.Pid)
				b.ReportMetric(float64(busyAfter-busy)/1e3/(rate*measured.Seconds()), "µs/event")
				b.ReportMetric(100*float64(received.Load())/(rate*measured.Seconds()), "%delivered")
				b.ReportMetric(before, "MB-before")
				b.ReportMetric(after, "MB-after")
			}
		})
	}
}

// usageOf returns a process's processor time and its resident megabytes.
func usageOf(t testing.TB, pid int) (time.Duration, float64) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	require.NoError(t, err)
	field := func(n int) float64 {
		value, err := strconv.ParseFloat(strings.Fields(string(stat))[n-1], 64)
		require.NoError(t, err)
		return value
	}
	const tick = 10 * time.Millisecond
	return time.Duration(field(14)+field(15)) * tick, field(24) * float64(os.Getpagesize()) / 1e6
}
