//go:build linux

package sdn

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

func medianMilliseconds(times []time.Duration) float64 {
	slices.Sort(times)
	return times[len(times)/2].Seconds() * 1000
}

// BenchmarkInstall puts the same 10,000 flows into an empty bridge, in turn
// with the controller and with one bundle from ovs-ofctl. Each is timed from
// before it connects until the switch has confirmed.
func BenchmarkInstall(b *testing.B) {
	ovs.Experiment(b, func(b *testing.B) {
		bridge := ovs.Start(b).AddBridge("br0", 1)
		settings, target := Settings{Listen: ListenOff, Dial: []string{bridge.Socket()}}, crowd(10000)
		listings, err := List(settings, target)
		require.NoError(b, err)
		var lines []string
		for _, group := range listings[0].Groups {
			lines = append(lines, "group add "+group)
		}
		for _, flow := range listings[0].Flows {
			lines = append(lines, "flow add "+flow)
		}
		file := writeLines(b, lines)
		timed := func(install func()) time.Duration {
			bridge.Ofctl("del-flows")
			bridge.Ofctl("del-groups")
			time.Sleep(300 * time.Millisecond) // the switch frees the old rules in the background
			began := time.Now()
			install()
			took := time.Since(began)
			require.Contains(b, bridge.Ofctl("dump-aggregate"), fmt.Sprintf("flow_count=%d\n", len(listings[0].Flows)))
			return took
		}
		var ours, theirs []time.Duration
		for range 9 {
			var c *running
			ours = append(ours, timed(func() {
				c = start(b, settings, 0)
				c.Apply(target)
				require.NoError(b, c.persist(b.Context()))
			}))
			c.stop()
			theirs = append(theirs, timed(func() { bridge.Ofctl("bundle", file) }))
		}
		b.ReportMetric(medianMilliseconds(ours), "controller-ms")
		b.ReportMetric(medianMilliseconds(theirs), "ovs-ofctl-ms")
	})
}

// BenchmarkForwarding floods the bridge with ticketed packets for flows that
// are kept whole, and counts those that leave it, without and with our rules.
func BenchmarkForwarding(b *testing.B) {
	ovs.Experiment(b, func(b *testing.B) {
		s := newSite(b)
		gw := newGateway(b, gatewayPort)
		gw.flush(s.receiver(v4(1)))
		forwarded := func() float64 {
			text := regexp.MustCompile(`tx pkts=(\d+)`).FindStringSubmatch(s.Ofctl("dump-ports", "2"))[1]
			packets, err := strconv.ParseFloat(text, 64)
			require.NoError(b, err)
			return packets
		}
		rate := func(flows int) float64 {
			sent := 0
			flood := func(d time.Duration) {
				for end := time.Now().Add(d); time.Now().Before(end); sent++ {
					gw.send(v4(20000+sent%flows), byte(sent/flows*40%tickets+1), 0)
				}
			}
			testenv.Run(b, "ovs-appctl", "revalidator/purge")
			flood(3 * time.Second) // fills the datapath's cache
			began, before := time.Now(), forwarded()
			flood(3 * time.Second)
			return (forwarded() - before) / time.Since(began).Seconds()
		}
		b.ReportMetric(rate(7000), "no-rules-packets/s")
		settings := s.dialling()
		settings.Audit = 0
		c := start(b, settings, 0)
		for _, flows := range []int{70, 700, 7000} {
			target := targetOf()
			for i := range flows {
				target.Flows = append(target.Flows, flowOf(v4(20000+i), i%7, tickets))
			}
			c.enforce(target)
			b.ReportMetric(rate(flows), fmt.Sprintf("%d-flows-packets/s", flows))
		}
	})
}

// BenchmarkDifference is the controller's own work for one changed flow among 7,000.
func BenchmarkDifference(b *testing.B) {
	settings, target := Settings{}.WithDefaults(), crowd(7000)
	have, err := compile(settings, target, 1, newRuleset(0))
	require.NoError(b, err)
	target.Flows[0].Class++
	b.ReportAllocs()
	for b.Loop() {
		want, err := compile(settings, target, 1, have)
		require.NoError(b, err)
		require.Equal(b, 1, diff(have, want).count())
	}
}
