//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/testenv/ovs"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// BenchmarkOpenFlowIntent times POST /v1/intents for newcomers among 1,000
// subscribers of 7 flows, on a link at load 1.7. The answer comes when the intent
// is on disk and the switch has confirmed the new plan. It is measured on
// an idle switch, and with the link's whole offered traffic.
// As a baseline, ovs-ofctl adds a newcomer's seven rules alone to the idle switch.
func BenchmarkOpenFlowIntent(b *testing.B) {
	ovs.Experiment(b, func(b *testing.B) {
		const subscribers, flows, topics, phase = 1000, 7, 200, 15 * time.Second
		random := rand.New(rand.NewPCG(1, 2))
		state := plan.State{Policy: plan.Policy{Measure: new(false)}}
		bits := 0.0
		for i := range topics {
			topic := plan.Topic{Name: fmt.Sprint("t/", i), Rate: 1 + 6*random.Float64(), Size: 90 + 700*random.Float64()}
			state.Topics = append(state.Topics, topic)
			bits += topic.Rate * 8 * (topic.Size + 49) / topics
		}
		state.Links = []plan.Link{{
			Name: "radio", Bandwidth: plan.Bandwidth(bits * subscribers * flows / 1.7), Switch: &plan.SwitchPort{DPID: "1", Port: 2},
		}}
		intent := func(i int) string {
			intent := wire.Intent{Subscriber: fmt.Sprint("s", i), Address: crowdAddress(i)}
			for flow, topic := range random.Perm(topics)[:flows] {
				intent.Ports = append(intent.Ports, uint16(20000+flow))
				intent.Subscriptions = append(intent.Subscriptions,
					plan.Subscription{Topic: state.Topics[topic].Name, Utility: plan.Utility{Weight: 0.01 + 2*random.ExpFloat64()}})
			}
			body, err := json.Marshal(intent)
			require.NoError(b, err)
			return string(body)
		}
		config, err := json.Marshal(state)
		require.NoError(b, err)
		s := newSwitchedSite(b, `{"enforcement": {"mode": "openflow", "dial": ["127.0.0.1:6700"]}, `+string(config[1:]))
		s.serve()
		var joining sync.WaitGroup
		for i := range subscribers {
			body := intent(i)
			joining.Go(func() { s.ask("POST /v1/intents", body) }) // the count of rules tells whether they all did
		}
		joining.Wait()
		require.Equal(b, subscribers*flows, strings.Count(s.bridge.Ofctl("dump-flows"), "tp_dst="))

		testenv.Run(b, "ip", "address", "add", "198.18.0.3/24", "dev", "gw")
		testenv.Run(b, "ip", "route", "add", "198.19.0.0/16", "via", "198.18.0.2")
		const offered = 28000
		for _, c := range []struct {
			name string
			rate int
		}{{"idle", 0}, {"traffic", offered}} {
			stop := sendToCrowd(b, subscribers, flows, c.rate)
			var times []time.Duration
			for end := time.Now().Add(phase); time.Now().Before(end); {
				body := intent(subscribers)
				time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond) // so as not to fall into step with the audit
				began := time.Now()
				answer := s.must("POST /v1/intents", body)
				times = append(times, time.Since(began))
				require.Contains(b, answer, `"enforcement":"enforced"`)
				s.must(fmt.Sprint("DELETE /v1/intents/s", subscribers), "")
			}
			stop()
			slices.Sort(times)
			b.ReportMetric(float64(len(times)), c.name+"-intents")
			b.ReportMetric(times[len(times)/2].Seconds()*1000, c.name+"-p50-ms")
			b.ReportMetric(times[len(times)*99/100].Seconds()*1000, c.name+"-p99-ms")
		}
		var baseline []time.Duration
		for i := range 50 {
			var rules string
			for flow := range flows {
				rules += fmt.Sprintf("flow add table=100,udp,nw_dst=198.18.1.%d,tp_dst=%d,actions=drop\n", i, 20000+flow)
			}
			file := mqtttest.WriteFile(b, "rules", rules)
			began := time.Now()
			s.bridge.Ofctl("bundle", file)
			baseline = append(baseline, time.Since(began))
		}
		slices.Sort(baseline)
		b.ReportMetric(baseline[len(baseline)/2].Seconds()*1000, "ovs-ofctl-p50-ms")
	})
}

func crowdAddress(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)}) }

// sendToCrowd stands in for a gateway on another host, which sends to every flow in turn, and marks every other round as surplus.
func sendToCrowd(b *testing.B, subscribers, flows, rate int) (stop func()) {
	conn, err := net.ListenPacket("udp4", "198.18.0.3:1884")
	require.NoError(b, err)
	ctx, cancel := context.WithCancel(b.Context())
	var sender sync.WaitGroup
	sender.Go(func() {
		defer conn.Close()
		marks := policy.Marks{}.WithDefaults()
		socket, payload := ipv4.NewPacketConn(conn), [][]byte{make([]byte, 450)}
		for sent, began := 0, time.Now(); ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
			var batch []ipv4.Message
			for ; float64(sent) < time.Since(began).Seconds()*float64(rate) && len(batch) < 1024; sent++ {
				to := netip.AddrPortFrom(crowdAddress(sent%subscribers), uint16(20000+sent/subscribers%flows))
				batch = append(batch, ipv4.Message{Buffers: payload, Addr: net.UDPAddrFromAddrPort(to)})
			}
			if len(batch) > 0 {
				mark := marks.Classes[sent/subscribers%flows]
				if sent/(subscribers*flows)%2 == 0 {
					mark = marks.Surplus
				}
				assert.NoError(b, socket.SetTOS(mark<<2))
				_, err := socket.WriteBatch(batch, 0)
				assert.NoError(b, err)
			}
		}
	})
	return func() {
		cancel()
		sender.Wait()
	}
}
