//go:build linux

package e2e

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/score"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/narrow"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// TestTracesThroughASwitch plays traces to one plain client on #, through a
// switch and queues of 128 kbit/s. PRIODEX_SHIP and PRIODEX_DRONE may name files to play in their place.
func TestTracesThroughASwitch(t *testing.T) {
	cases := map[string]func(*site){}
	for name, file := range map[string]string{"ship": os.Getenv("PRIODEX_SHIP"), "drone": os.Getenv("PRIODEX_DRONE")} {
		cases[name] = func(s *site) {
			trace := score.Generators[name](1, 8*time.Second)
			if file != "" || testenv.Long() {
				var err error
				trace, err = score.Open(cmp.Or(file, name))
				require.NoError(s.t, err)
			}
			result := playThroughASwitch(s, trace)
			s.t.Log(result)
			assert.Greater(s.t, result.OfBound, 0.95)
		}
	}
	onSites(t, cases)
}

func playThroughASwitch(s *site, trace score.Trace) score.Score {
	r := &traceRun{t: s.t, trace: trace, transport: "mqttsn", path: narrow.Options{Rate: 128e3}}
	s.routed()
	s.serveFile(fmt.Sprintf("links: [{name: radio, bandwidth: %.0f, subnets: [198.19.0.0/24], switch: {%s}}]\nenforcement: {%s mode: openflow}\nrules: %s",
		r.path.Rate, s.switchKeys, s.enforcementKeys, trace.RulesYAML("")))
	client, err := snclient.Dial(s.t.Context(), snclient.Config{
		Gateway: s.mqttsn, Conn: s.far.ListenUDP(netip.AddrPortFrom(s.farAddress, 0)), KeepAlive: 5 * time.Minute, Logger: slog.New(slog.DiscardHandler),
		OnMessage: func(m snclient.Message) { r.receive(m.Payload) },
	})
	require.NoError(s.t, err)
	defer client.Close()
	_, err = client.Subscribe(s.t.Context(), "#", 0)
	require.NoError(s.t, err)
	publisher, err := net.Dial("tcp", s.mqtt)
	require.NoError(s.t, err)
	result := r.play(r.greet(publisher))
	assert.NotContains(s.t, s.Stderr.String(), "the plan is not in force")
	return result
}
