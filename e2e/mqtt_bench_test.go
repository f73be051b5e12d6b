//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

type mqttSubject struct {
	name  string
	start func(testing.TB) (address string)
}

// mqttSubjects are `serve`, Mosquitto, and the FlashMQ binary that PRIODEX_FLASHMQ names. The peers' queues are raised so that they lose nothing.
func mqttSubjects() []mqttSubject {
	subjects := []mqttSubject{
		{"priodex", func(t testing.TB) string { return newDeployment(t, "").start().mqtt }},
		{"mosquitto", func(t testing.TB) string {
			return mqtttest.Mosquitto(t, "max_queued_messages 100000", "max_inflight_messages 1024").Address
		}},
	}
	if binary := os.Getenv("PRIODEX_FLASHMQ"); binary != "" {
		subjects = append(subjects, mqttSubject{"flashmq", func(t testing.TB) string {
			address := testenv.FreeAddress(t)
			host, port, _ := net.SplitHostPort(address)
			testenv.Start(t, binary, "-c", mqtttest.WriteFile(t, "flashmq.conf", fmt.Sprintf(
				"allow_anonymous true\nquiet true\nclient_max_write_buffer_size 67108864\nmax_qos_msg_pending_per_client 65535\n"+
					"max_qos_bytes_pending_per_client 67108864\nlisten {\nprotocol mqtt\ninet_protocol ip4\ninet4_bind_address %s\nport %s\ntcp_nodelay true\n}\n", host, port)))
			testenv.AwaitListener(t, address)
			return address
		}})
	}
	return subjects
}

// BenchmarkMQTT gives the most deliveries a second with no loss, and the 99th
// percentile of the delay at 10,000 deliveries a second. The clients share the machine.
func BenchmarkMQTT(b *testing.B) {
	for qos := range byte(2) {
		for _, shape := range [][2]int{{1, 1}, {1, 100}, {100, 1}} {
			for _, subject := range mqttSubjects() {
				b.Run(fmt.Sprintf("qos%d/%dto%d/%s", qos, shape[0], shape[1], subject.name), func(b *testing.B) {
					address := subject.start(b)
					load := mqttLoad{publishers: shape[0], subscribers: shape[1], qos: qos, length: 2 * time.Second, window: 10_000}
					if load.subscribers > 1 {
						load.window = 1000
					}
					flood := load.run(b, address)
					load.length, load.rate = time.Second, 10_000/load.subscribers
					steady := load.run(b, address)
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(flood.perSecond, "events/s")
					b.ReportMetric(float64(flood.lost+steady.lost), "lost")
					b.ReportMetric(steady.p99.Seconds()*1000, "p99-ms")
				})
			}
		}
	}
}

// BenchmarkMQTTIdle gives the peak memory of `serve` with 10,000 idle connections: bare, each
// with a subscription to a topic of its own, and after an event on each of those topics.
func BenchmarkMQTTIdle(b *testing.B) {
	const connections = 10_000
	for stage, name := range []string{"bare", "subscribed", "used"} {
		b.Run(name, func(b *testing.B) {
			d := newDeployment(b, "").start()
			for i := range connections {
				w, own := mqtttest.DialWire(b, d.mqtt, packet.Connect{Version: packet.V311, CleanStart: true, KeepAlive: 600}), fmt.Sprint("idle/", i)
				if stage >= 1 {
					w.Subscribe(own, 0)
				}
				if stage >= 2 {
					w.Publish(mqtttest.Event(own, 0, "1"))
					w.Receive(1)
				}
			}
			time.Sleep(5 * time.Second) // for the coordinator's rounds
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(d.peakMB(), "MB")
			require.EqualValues(b, connections, d.numberAfter(`priodex_gateway_clients\S*`, d.must("GET /metrics", "")))
		})
	}
}

func TestMQTTLoadArrivesWholeInEveryShape(t *testing.T) {
	d := newDeployment(t, "").start()
	for qos := range byte(2) {
		for _, shape := range [][2]int{{1, 100}, {100, 1}} {
			result := mqttLoad{publishers: shape[0], subscribers: shape[1], qos: qos, length: 200 * time.Millisecond, window: 5000}.run(t, d.mqtt)
			require.Zero(t, result.lost, "QoS %d, %v", qos, shape)
		}
	}
}
