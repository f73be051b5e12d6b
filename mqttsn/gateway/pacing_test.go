package gateway

import (
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

// BenchmarkPacing drains two seconds of backlog in real time, to a real socket.
// It reports the share of the bandwidth used, and how late packets arrive
// against the timetable of an ideal link.
func BenchmarkPacing(b *testing.B) {
	const payload, overhead = 100, 49
	for _, bandwidth := range []float64{1e5, 1e6, 1e7, 1e8} {
		b.Run(fmt.Sprintf("%gkbit", bandwidth/1e3), func(b *testing.B) {
			service := time.Duration((payload + overhead) * 8e9 / bandwidth)
			count := int(2 * time.Second / service)
			g := startLive(b, Config{})
			client := dialWire(b, g.Addr()).connect("c")
			conn := client.Conn.(*net.UDPConn)
			require.NoError(b, conn.SetReadBuffer(4<<20))
			client.subscribe("a")
			link := Link{Name: "radio", Bandwidth: 1, Overhead: overhead, Buffer: count + 1}
			arrivals, buffer := make([]time.Time, count), make([]byte, 2*payload)
			for b.Loop() {
				// The backlog builds behind a first packet on a link that is all but shut.
				link.Bandwidth = 1
				require.NoError(b, g.Apply(Policy{Links: []Link{link}}))
				g.hub.Publish(slices.Repeat([]upstream.Event{{Topic: "a", Payload: make([]byte, payload)}}, count+1))
				client.expect(mqttsn.Publish)
				link.Bandwidth = bandwidth
				require.NoError(b, g.Apply(Policy{Links: []Link{link}}))
				for i := range arrivals {
					if _, err := conn.Read(buffer); err != nil {
						b.Fatal(err)
					}
					arrivals[i] = time.Now()
				}
			}
			offsets := make([]time.Duration, count)
			for i, at := range arrivals {
				offsets[i] = at.Sub(arrivals[0]) - time.Duration(i)*service
			}
			b.ReportMetric(100*float64(count-1)*service.Seconds()/arrivals[count-1].Sub(arrivals[0]).Seconds(), "%used")
			slices.Sort(offsets)
			b.ReportMetric(float64(offsets[count/2]-offsets[0])/1e3, "p50-late-µs")
			b.ReportMetric(float64(offsets[count*99/100]-offsets[0])/1e3, "p99-late-µs")
		})
	}
}
