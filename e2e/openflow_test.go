//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// The topic offers 1 Mbit/s, so the plan keeps 6 tickets of 63: over 90% is shed.
const (
	switchedConfig = `
links: [{name: radio, bandwidth: 110kbit, subnets: [198.18.0.0/24], switch: {dpid: "1", port: 2}}]
policy: {measure: false}
topics: [{name: bulk, rate: 1000, size: 76}]
enforcement: {mode: openflow, dial: ["127.0.0.1:6700"]}
`
	switchedShare  = 6.0 / 63
	switchedCookie = "cookie=0x70726478"
)

// switchedSite is a coordinator on port 1 of a real bridge, and a subscriber's host on port 2.
type switchedSite struct {
	*deployment
	bridge *ovs.Bridge
	host   ovs.Host
}

func newSwitchedSite(t testing.TB, config string) *switchedSite {
	bridge := ovs.Start(t).AddBridge("br0", 1)
	bridge.Attach("gw", 1, "198.18.0.1/24")
	bridge.AddController("ptcp:6700:127.0.0.1")
	bridge.Forward()
	return &switchedSite{newDeployment(t, config, "--mqttsn=198.18.0.1:1884"), bridge, bridge.AddHost("sub", 2, "198.18.0.2/24")}
}

func (s *switchedSite) serve() {
	s.start()
	s.Stderr.Await(s.t, "switch enforces the plan")
}

func (s *switchedSite) ourRules() []string {
	return slices.DeleteFunc(s.bridge.Dump(), func(line string) bool {
		return !strings.HasPrefix(line, switchedCookie) && !strings.HasPrefix(line, "group_id=1000")
	})
}

// intend posts an intent with one flow, to the host.
func (s *switchedSite) intend(topics ...string) (assignment wire.Assignment) {
	body := fmt.Sprintf(`{"subscriber": "commander", "address": "198.18.0.2", "ports": [20001], "subscriptions": [{"topic": "%s"}]}`,
		strings.Join(topics, `"}, {"topic": "`))
	require.NoError(s.t, json.Unmarshal([]byte(s.must("POST /v1/intents", body)), &assignment))
	return assignment
}

// switchedClient gives up before it would retransmit, so a lost acknowledgement is an error.
type switchedClient struct {
	*snclient.Client
	ctx    context.Context
	events atomic.Int64
}

func (s *switchedSite) subscribe() *switchedClient {
	testenv.Binary(s.t, "publisher") // so that building it does not use up the time below
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	s.t.Cleanup(cancel)
	socket := s.host.ListenUDP(netip.MustParseAddrPort("198.18.0.2:20001"))
	c := &switchedClient{ctx: ctx}
	var err error
	c.Client, err = snclient.Dial(ctx, snclient.Config{
		Gateway: s.mqttsn, Conn: socket, RetryInterval: time.Hour, KeepAlive: time.Hour,
		OnMessage: func(snclient.Message) { c.events.Add(1) },
	})
	require.NoError(s.t, err)
	_, err = c.Subscribe(ctx, "bulk", 0)
	require.NoError(s.t, err)
	return c
}

func (s *switchedSite) publish(events int) *testenv.Process {
	return testenv.Start(s.t, testenv.Binary(s.t, "publisher"), "--broker", "mqtt://"+s.mqtt,
		"--topic", "bulk=1000:76", "--arrivals", "fixed", "--count", fmt.Sprint(events))
}

// expectShare publishes whole rounds of tickets, and checks that the client gets the planned share of them.
func (s *switchedSite) expectShare(c *switchedClient, meanwhile func(over <-chan struct{})) {
	const events = 20 * 63
	before := c.events.Load()
	publisher := s.publish(events)
	meanwhile(publisher.Exited)
	<-publisher.Exited
	require.NoError(s.t, publisher.Err)
	share := func() float64 { return float64(c.events.Load()-before) / events }
	testenv.Await(s.t, "the kept events", func() bool { return share() > switchedShare-0.005 })
	require.NoError(s.t, c.Ping(c.ctx))
	assert.InDelta(s.t, switchedShare, share(), 0.01)
	s.t.Logf("planned %.4f, delivered %.4f", switchedShare, share())
}

func TestOpenFlowShedsEventsButNoAcknowledgement(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		s := newSwitchedSite(t, switchedConfig)
		s.serve()
		assignment := s.intend("bulk")
		require.Equal(t, wire.Enforced, assignment.Enforcement)
		require.InDelta(t, 1-switchedShare, assignment.Subscriptions[0].DropRate, 1e-9)
		c := s.subscribe()
		s.expectShare(c, func(over <-chan struct{}) {
			for changes := 0; ; changes++ {
				extra := fmt.Sprint("extra/", changes)
				assignment = s.intend("bulk", extra)
				require.Equal(t, wire.Enforced, assignment.Enforcement)
				require.Greater(t, assignment.Subscriptions[0].DropRate, 0.9)
				_, err := c.Subscribe(c.ctx, extra, 0)
				require.NoError(t, err)
				require.NoError(t, c.Unsubscribe(c.ctx, extra))
				select {
				case <-over:
					t.Logf("%d changes of intent, each with two acknowledgements", changes+1)
					return
				default:
				}
			}
		})
		assert.Regexp(t, `n_packets=[1-9]\d\d.*actions=drop`, s.bridge.Ofctl("dump-flows", "table=201"), "it was the switch that shed")
	})
}

func TestOpenFlowRulesOutliveTheCoordinator(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		s := newSwitchedSite(t, switchedConfig)
		before := s.bridge.Dump()
		s.serve()
		s.intend("bulk")
		want := s.bridge.Dump()

		// The monitor reports every change to a rule. Marks show where its report starts and ends.
		monitor := testenv.Start(t, "ovs-ofctl", "monitor", "br0", "watch:")
		report := func() string { return monitor.Stdout.String() + monitor.Stderr.String() }
		mark := func(cookie string) {
			s.bridge.Ofctl("add-flow", "cookie="+cookie+",table=99,actions=drop")
			testenv.Await(t, "the monitor", func() bool { return strings.Contains(report(), "cookie="+cookie) })
		}
		testenv.Await(t, "the monitor", func() bool { return strings.Contains(report(), "table=202") })
		mark("0xfeed")
		for _, end := range []func(){s.kill, func() { s.Stop() }} {
			end()
			assert.Subset(t, s.bridge.Dump(), want)
			s.serve()
		}
		s.expectShare(s.subscribe(), func(<-chan struct{}) {})
		mark("0xf00d")
		_, changes, _ := strings.Cut(report(), "cookie=0xfeed")
		assert.NotContains(t, changes, switchedCookie, "a restart adopts the rules, and rewrites none")

		s.Stop()
		s.bridge.Ofctl("del-flows", "table=99")
		testenv.Run(t, testenv.Binary(t, "coordinator"), "remove", s.config)
		assert.Equal(t, before, s.bridge.Dump())
	})
}

func TestOpenFlowBesideALearningSwitch(t *testing.T) {
	testenv.Need(t, "osken-manager")
	testenv.Isolated(t, func(t *testing.T) {
		s := newSwitchedSite(t, strings.Replace(switchedConfig, `, dial: ["127.0.0.1:6700"]`, "", 1))
		t.Setenv("PYTHONDONTWRITEBYTECODE", "1")
		site := testenv.Start(t, "osken-manager", "--ofp-listen-host=127.0.0.1", "--ofp-tcp-listen-port=6653",
			filepath.Join("testdata", "learning_switch.py"))
		testenv.AwaitListener(t, "127.0.0.1:6653")
		s.bridge.AddController("tcp:127.0.0.1:6653")
		site.Stdout.Await(t, "wiped")
		require.NotContains(t, s.bridge.Ofctl("dump-flows"), "NORMAL")

		s.start()
		s.bridge.AddController("tcp:127.0.0.1:6654", "type=service") // here the switch dials us
		s.Stderr.Await(t, "switch enforces the plan")
		s.intend("bulk")
		c := s.subscribe()
		s.expectShare(c, func(<-chan struct{}) {})
		forwarded := regexp.MustCompile(`cookie=0x517e.* n_packets=1\d\d,.*dl_dst=.*output:2`)
		testenv.Await(t, "its rule to have counted our events", func() bool { return forwarded.MatchString(s.bridge.Ofctl("dump-flows")) })
		assert.NotContains(t, site.Stdout.String(), "disturbed")
		assert.Contains(t, s.must("GET /v1/status", ""), `"repairs":0`)
		testenv.Await(t, "it to be master", func() bool { return strings.Contains(s.bridge.Vsctl("list", "Controller"), "master") })

		want := s.ourRules()
		traffic := s.publish(30_000)
		for wipe := 1; wipe <= 3; wipe++ {
			began := time.Now()
			require.NoError(t, site.Signal(syscall.SIGUSR1))
			testenv.Await(t, "the wipe", func() bool { return strings.Count(site.Stdout.String(), "wiped") > wipe })
			testenv.Await(t, "the plan to be back", func() bool { return slices.Equal(want, s.ourRules()) })
			assert.Less(t, time.Since(began), 2*time.Second)
			t.Logf("back after %v", time.Since(began))
		}
		traffic.Stop()
		require.NoError(t, c.Ping(c.ctx))
		s.expectShare(c, func(<-chan struct{}) {})
		assert.Contains(t, s.must("GET /v1/status", ""), `"errors":0`)
	})
}

func TestOpenFlowErrorsReachTheAPI(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		s := newSwitchedSite(t, switchedConfig)
		s.serve()
		s.bridge.Vsctl("--", "--id=@t", "create", "Flow_Table", "flow_limit=2", "overflow_policy=refuse",
			"--", "set", "Bridge", "br0", "flow_tables:200=@t")
		const cause = `OFPFMFC_TABLE_FULL in answer to: flow add .*nw_dst=198.18.0.2,tp_dst=20001 `
		assignment := s.intend("bulk")
		assert.Equal(t, wire.Pending, assignment.Enforcement)
		assert.Regexp(t, cause, assignment.Detail)
		assert.Regexp(t, cause, s.must("GET /v1/status", ""))
		s.Stderr.Await(t, "OFPFMFC_TABLE_FULL")

		s.bridge.Vsctl("clear", "Bridge", "br0", "flow_tables")
		testenv.Await(t, "the retry", func() bool {
			return strings.Contains(s.must("GET /v1/intents/commander", ""), `"enforcement":"enforced"`)
		})
	})
}

func TestOpenFlowCommands(t *testing.T) {
	coordinator := testenv.Binary(t, "coordinator")
	testenv.Isolated(t, func(t *testing.T) {
		s := newSwitchedSite(t, strings.Replace(switchedConfig, "port: 2", "port: 2, interface: sw-sub", 1)+
			"subscribers: [{id: a, address: 198.18.0.2, ports: [20001], subscriptions: [{topic: bulk}]}]")
		for _, kind := range []string{"groups", "flows"} {
			path := filepath.Join(t.TempDir(), kind)
			require.NoError(t, os.WriteFile(path, []byte(testenv.Run(t, coordinator, "rules", s.config, "--only", kind)), 0o600))
			s.bridge.Ofctl("add-"+kind, path)
		}
		printed := s.bridge.Dump()
		s.serve()
		assert.Equal(t, printed, s.bridge.Dump(), "serve installs what rules prints")
		assert.Contains(t, s.Stderr.String(), "changes=0")

		s.must("PATCH /v1/links/radio", `{"bandwidth": "2Mbit"}`)
		testenv.Await(t, "the shaper to follow", func() bool {
			return strings.Contains(testenv.Run(t, coordinator, "queues", "show", "sw-sub", "--format=json"), `"bandwidth":2000000`)
		})
		s.Stop()
		testenv.Run(t, coordinator, "remove", s.config)
		assert.Empty(t, s.ourRules())
		output, err := exec.Command(coordinator, "queues", "show", "sw-sub").CombinedOutput()
		require.Error(t, err)
		assert.Contains(t, string(output), "has none of our queues")

		assert.Regexp(t, `(?s)control +40 +100 .* 6 +1 +100 .* other +0 `, testenv.Run(t, coordinator, "queues", "set", "gw", "--bandwidth=1Mbit", "--buffer=700"))
		testenv.Run(t, coordinator, "queues", "remove", "gw")
		assert.NotContains(t, testenv.Run(t, "tc", "qdisc"), "htb")

		s.bridge.Vsctl("del-br", "br0")
		output, err = exec.Command(coordinator, "remove", s.config, "--wait=100ms").CombinedOutput()
		require.Error(t, err)
		assert.Contains(t, string(output), "switch 0000000000000001 is not connected")
	})
}
