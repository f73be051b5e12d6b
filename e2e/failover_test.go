//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/etcd"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

// Everything but the subscriber lives at 198.18.0.1, on port 1 of the switch.
const failoverSite = `
links: [{name: radio, bandwidth: 10Mbit, switch: {dpid: 1, port: 2}}]
policy: {measure: false}
topics: [{name: alarm, rate: 100, size: 50}]
enforcement: {mode: openflow, listen: "off", dial: [%q]}
access: {let_anyone_on_the_network_in: true}
`

// trio is three coordinators on three etcd members. Each runs under a group id
// of its own, by which nftables can cut it off.
type trio struct {
	t       *testing.T
	members []*deployment
	etcd    []etcd.Member
	bridge  *ovs.Bridge
	written receipts
}

const trioFirstGroup = 5000

// leaderFault harms a leader, and returns how to mend it.
type leaderFault struct {
	name string
	// seconds is the time allowed for a new leader.
	seconds float64
	apply   func(c *trio, leader *deployment) (mend func())
}

func killLeader(_ *trio, leader *deployment) func() {
	leader.kill()
	return func() { leader.start() }
}

func pauseLeader(c *trio, leader *deployment) func() {
	require.NoError(c.t, leader.Signal(syscall.SIGSTOP))
	// It wakes with this request in hand, and in the belief that it leads.
	late := make(chan apiAnswer, 1)
	name := fmt.Sprint("late/", c.written.take())
	go func() { late <- leader.ask("PUT /v1/topics", `[{"name": "`+name+`"}]`) }()
	return func() {
		successor := c.leader(leader)
		require.NoError(c.t, leader.Signal(syscall.SIGCONT))
		acknowledged := (<-late).status == http.StatusOK // if it passed the request on
		assert.Equal(c.t, acknowledged, strings.Contains(successor.must("GET /v1/backup", ""), `"topic/`+name+`"`))
	}
}

// killWithEtcdLeader is the loss of a machine that held both leaders. etcd must
// hold its own election first, and then starts every lease afresh.
func killWithEtcdLeader(c *trio, leader *deployment) func() {
	i := slices.IndexFunc(c.etcd, func(m etcd.Member) bool {
		return strings.Contains(testenv.Run(c.t, "curl", "-sS", "http://"+m.Address+"/metrics"), "\netcd_server_is_leader 1")
	})
	require.NoError(c.t, c.etcd[i].Signal(syscall.SIGSTOP))
	restart := killLeader(c, leader)
	return func() {
		restart()
		require.NoError(c.t, c.etcd[i].Signal(syscall.SIGCONT))
	}
}

func (c *trio) drop(leader *deployment, match string) (mend func()) {
	testenv.Run(c.t, "nft", fmt.Sprintf("table ip cut { chain out { type filter hook output priority 0; meta skgid %d %s drop; }; }",
		trioFirstGroup+slices.Index(c.members, leader), match))
	return func() { testenv.Run(c.t, "nft", "delete table ip cut") }
}

// cutFromEtcd leaves the old leader in reach of the switch, the gateway and callers.
func cutFromEtcd(c *trio, leader *deployment) func() {
	var ports []string
	for _, member := range c.etcd {
		ports = append(ports, strings.TrimPrefix(member.Address, "127.0.0.1:"))
	}
	return c.drop(leader, "tcp dport {"+strings.Join(ports, ",")+"}")
}

func cutFromAll(c *trio, leader *deployment) func() { return c.drop(leader, "") }

// leader waits for a member, other than except, that leads.
func (c *trio) leader(except *deployment) (found *deployment) {
	testenv.Await(c.t, "a leader", func() bool {
		return slices.ContainsFunc(c.members, func(d *deployment) bool {
			found = d
			return d != except && strings.Contains(d.ask("GET /readyz", "").body, `"leader"`)
		})
	})
	return found
}

func (c *trio) awaitEnforced(d *deployment) {
	testenv.Await(c.t, "the switch and the gateway to confirm the plan", func() bool {
		return strings.Contains(d.ask("GET /v1/intents/commander", "").body, `"enforcement":"enforced"`)
	})
}

// survive returns how long it took until another member led, and until a new
// intent was in force in both the switch and the gateway.
func (c *trio) survive(fault leaderFault) (elected, enforced time.Duration) {
	old := c.leader(nil)
	c.awaitEnforced(old)
	stop := c.written.write(2*time.Second, c.members...)
	c.written.awaitMore(c.t, 10)
	began := time.Now()
	mend := fault.apply(c, old)
	next := c.leader(old)
	elected = time.Since(began)
	repairs := strings.Count(next.Stderr.String(), "somebody else changed our rules")
	// The old leader knows nothing of this intent, and would remove its rule.
	port := 1000 + c.written.take()
	next.must("POST /v1/intents", fmt.Sprintf(`{"subscriber": "witness", "address": "198.18.0.9", "ports": [%d], "subscriptions": [{"topic": "t/0"}]}`, port))
	c.awaitEnforced(next)
	enforced = time.Since(began)
	stop()

	mend()
	testenv.Await(c.t, "the old leader to follow", func() bool { return strings.Contains(old.ask("GET /readyz", "").body, `"follower"`) })
	assert.Contains(c.t, strings.Join(c.bridge.Dump(), "\n"), fmt.Sprintf("nw_dst=198.18.0.9,tp_dst=%d ", port))
	assert.Equal(c.t, repairs, strings.Count(next.Stderr.String(), "somebody else changed our rules"))
	for _, member := range c.members {
		c.written.verify(member)
	}
	return elected, enforced
}

func TestFailover(t *testing.T) {
	testenv.Need(t, "etcd", "mosquitto", "nft", "setpriv", "curl", "ovs-vswitchd")
	testenv.Isolated(t, func(t *testing.T) {
		c := &trio{t: t, etcd: etcd.Start(t, 3), bridge: ovs.Start(t).AddBridge("br0", 1)}
		c.bridge.Forward()
		c.bridge.Attach("site", 1, "198.18.0.1/24")
		radio, broker := c.bridge.AddHost("radio", 2, "198.18.0.2/24"), "--broker=mqtt://"+mqtttest.Mosquitto(t).Address
		var coordinators []string
		for i := range 3 {
			d := newDeployment(t, fmt.Sprintf(failoverSite, c.bridge.Socket()), broker, fmt.Sprint("--http=198.18.0.1:", 8080+i),
				"--etcd="+c.etcd[i].Address+","+c.etcd[(i+1)%3].Address+","+c.etcd[(i+2)%3].Address)
			d.launcher = []string{"setpriv", "--clear-groups", fmt.Sprint("--regid=", trioFirstGroup+i)}
			c.members, coordinators = append(c.members, d.start()), append(coordinators, "--coordinator="+d.url)
		}
		gateway := testenv.Start(t, testenv.Binary(t, "gateway"), append(coordinators, broker, "--mqttsn=198.18.0.1:1884", "--name=edge", "--admit=198.18.0.0/24")...)
		gateway.Stderr.Await(t, "following the coordinator")
		subscriber := radio.Start(testenv.Binary(t, "subscriber"), append(coordinators, "--id=commander", "--topic=alarm=50", "--format=json")...)
		subscriber.Stderr.Await(t, "subscribed")
		publisher := testenv.Start(t, testenv.Binary(t, "publisher"), broker, "--topic=alarm=100:50", "--arrivals=fixed", "--stamp")
		subscriber.Stdout.Await(t, "alarm")

		faults := []leaderFault{{"killed", 5, killLeader}, {"paused", 5, pauseLeader}, {"cut off from etcd", 5, cutFromEtcd}}
		if testenv.Long() {
			faults = slices.Repeat(append(faults, leaderFault{"cut off from everything", 5, cutFromAll},
				leaderFault{"killed with etcd's leader", 8, killWithEtcdLeader}), 5)
		}
		for _, fault := range faults {
			elected, enforced := c.survive(fault)
			t.Logf("leader %s: a new one after %.2f s, its plan in force after %.2f s", fault.name, elected.Seconds(), enforced.Seconds())
			assert.Less(t, elected.Seconds(), fault.seconds)
		}

		// With no coordinator at all, the gateway and the switch keep the last plan.
		for _, member := range c.members {
			member.kill()
		}
		received := func() int { return strings.Count(subscriber.Stdout.String(), "\n") }
		goal := received() + 100
		testenv.Await(t, "events with no coordinator", func() bool { return received() >= goal })
		publisher.Stop()
		var sent struct{ Events int }
		require.NoError(t, json.Unmarshal([]byte(publisher.Stdout.String()), &sent))
		for deadline := time.Now().Add(time.Second); received() < sent.Events && time.Now().Before(deadline); {
			time.Sleep(5 * time.Millisecond)
		}
		slowest := checkUnbrokenDelivery(t, subscriber.Stdout.String())
		require.Equal(t, sent.Events, received())
		t.Logf("%d acknowledged changes kept; %d events, each delivered once, the slowest in %v", c.written.acknowledged(), sent.Events, slowest)
		assert.Less(t, slowest, time.Second)
	})
}

// checkUnbrokenDelivery requires the events in order with no gap, and returns the longest delay.
func checkUnbrokenDelivery(t *testing.T, output string) (slowest time.Duration) {
	var want uint64
	for line := range strings.Lines(output) {
		var event struct {
			Payload string
			Time    time.Time
		}
		require.NoError(t, json.Unmarshal([]byte(line), &event))
		number, sent, _ := load.ParseStamp([]byte(event.Payload))
		require.Equal(t, want, number)
		want, slowest = want+1, max(slowest, event.Time.Sub(sent))
	}
	return slowest
}
