//go:build linux

package sdn

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"

	"github.com/priodex/priodex/internal/testenv/ovs"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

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
		timed := func(install func()) float64 {
			bridge.Ofctl("del-flows")
			bridge.Ofctl("del-groups")
			time.Sleep(300 * time.Millisecond) // the switch frees the old rules in the background
			began := time.Now()
			install()
			took := time.Since(began)
			require.Contains(b, bridge.Ofctl("dump-aggregate"), fmt.Sprintf("flow_count=%d\n", len(listings[0].Flows)))
			return took.Seconds() * 1000
		}
		var ours, theirs []float64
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
		b.ReportMetric(median(ours), "controller-ms")
		b.ReportMetric(median(theirs), "ovs-ofctl-ms")
	})
}

// BenchmarkForwarding floods the bridge, and counts the packets that leave it,
// without and with our rules. One packet in 32 is surplus, so that each flow keeps both its
// entries in the cache. For comparison, 7,000 flows that are kept whole carry tickets.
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
		s.subscriber.Run("nft", "add table netdev sink; "+
			"add chain netdev sink in { type filter hook ingress device sub priority 0; }; add rule netdev sink in udp sport 1884 drop")
		rate := func(flows int, mark func(flow, round int) byte) float64 {
			sent := 0
			batch, sender := make([]ipv4.Message, 64), ipv4.NewPacketConn(gw.UDPConn)
			payload := [][]byte{make([]byte, payloadSize)}
			flood := func(d time.Duration) {
				for end := time.Now().Add(d); time.Now().Before(end); {
					for i := range batch {
						to := v4(20000 + sent%flows)
						batch[i] = ipv4.Message{Buffers: payload, OOB: ticketMessage(to, mark(sent%flows, sent/flows)), Addr: net.UDPAddrFromAddrPort(to)}
						sent++
					}
					_, err := sender.WriteBatch(batch, 0)
					require.NoError(b, err)
				}
			}
			s.settle()
			flood(2 * time.Second) // fills the datapath's cache
			began, before, sentBefore := time.Now(), forwarded(), sent
			flood(2 * time.Second)
			packets := forwarded() - before
			require.Less(b, packets, 0.95*float64(sent-sentBefore), "the sender must outrun the switch")
			return packets / time.Since(began).Seconds()
		}
		settings := s.dialling()
		settings.Audit = 0
		controller := start(b, settings, 0)
		ticket := func(_, round int) byte { return byte(round*40%tickets + 1) }
		class := func(flow, round int) byte {
			if (flow+round)%32 == 0 {
				return byte(marks.Surplus)
			}
			return markOf(flow % 7)
		}
		cases := []struct {
			name  string
			flows int
			mark  func(flow, round int) byte
		}{{"no-rules", 7000, class}, {"700-flows", 700, class}, {"7000-flows", 7000, class}, {"7000-tickets", 7000, ticket}}
		rates := map[string][]float64{}
		for range 3 {
			for _, c := range cases {
				target := Target{}
				if c.name != "no-rules" {
					target = targetOf()
					target.Links[0].Marked = c.name != "7000-tickets"
					for i := range c.flows {
						target.Flows = append(target.Flows, flowOf(v4(20000+i), i%7, tickets))
					}
				}
				controller.enforce(target)
				controller.await("the rules", func(s SwitchStatus) bool { return s.InSync })
				rates[c.name] = append(rates[c.name], rate(c.flows, c.mark))
			}
		}
		for name, measured := range rates {
			b.ReportMetric(median(measured), name+"-packets/s")
		}
	})
}

// BenchmarkDifference is the controller's own work when 200 flows of 7,000 change.
func BenchmarkDifference(b *testing.B) {
	settings, last, next := Settings{}.WithDefaults(), crowd(7000), crowd(7000)
	for i := range 200 {
		next.Flows[35*i].Class++
	}
	have, err := compile(settings, last, 1, newRuleset(0))
	require.NoError(b, err)
	b.Run("whole", func(b *testing.B) {
		for b.Loop() {
			want, err := compile(settings, next, 1, have)
			require.NoError(b, err)
			require.Equal(b, 200, diff(have, want).count())
		}
	})
	b.Run("shortcut", func(b *testing.B) {
		for b.Loop() {
			c, _ := shortcut(settings, last, next, 1, have)
			require.Equal(b, 200, c.count())
			last, next = next, last
		}
	})
}
