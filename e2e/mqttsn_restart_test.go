package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

func TestMQTTSNKeptSessionOutlivesARestart(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"serve stopped", "serve killed", "gateway stopped", "gateway killed"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			embedded, killed := strings.HasPrefix(name, "serve"), strings.HasSuffix(name, "killed")
			socket, err := net.ListenPacket("udp", "127.0.0.1:0")
			require.NoError(t, err)
			site := &snSite{t: t, address: socket.LocalAddr().String()}
			socket.Close()
			program, args := "coordinator", []string{"serve", "--mqtt", "127.0.0.1:0"}
			if !embedded {
				site.broker = mqtttest.Mosquitto(t)
				site.mqtt = mqtttest.Connect(t, site.broker.Address)
				program, args = "gateway", []string{"--broker", site.broker.Address, "--client-id", "edge"}
			}
			args = append(args, "--mqttsn", site.address, "--http", "127.0.0.1:0", "--data", t.TempDir())
			start := func() *testenv.Process {
				p := testenv.Start(t, testenv.Binary(t, program), args...)
				if snServing(t, p, "http"); embedded {
					site.mqtt = mqtttest.Connect(t, snServing(t, p, "mqtt"))
				}
				return p
			}
			kept := snclient.Config{ClientID: "pump", KeepSession: true, RetryInterval: time.Second}
			var want []string
			send := func(count int) {
				for range count {
					site.mqtt.Send("tank/level", 2, false, fmt.Sprint(len(want)))
					want = append(want, fmt.Sprint("tank/level=", len(want)))
				}
			}

			p := start()
			d, witness := site.dial(kept), site.dial(snclient.Config{RetryInterval: time.Second})
			d.subscribe("tank/#", 1)
			witness.subscribe("tank/level", 1)
			require.NoError(t, d.Close())
			send(3)
			witness.inbox.Expect(t, want...)
			if killed {
				require.NoError(t, p.Kill())
			}
			if p.Stop(); !embedded {
				send(2) // the broker holds these
			}

			start()
			send(1)
			d = site.dial(kept)
			got := append(d.inbox.Until(t, want[len(want)-1]), want[len(want)-1])
			if killed && !embedded { // what it had kept and not yet acknowledged comes twice
				got = firstOfEach(got)
			}
			assert.Equal(t, want, got)
		})
	}
}

func firstOfEach(events []string) (first []string) {
	seen := map[string]bool{}
	for _, e := range events {
		if !seen[e] {
			seen[e], first = true, append(first, e)
		}
	}
	return first
}
