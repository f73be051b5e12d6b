package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

// recoveryRig is `coordinator serve` in namespaces of its own, where the default
// ports are free, with two places for subscribers.
type recoveryRig struct {
	t *testing.T
	// host is the coordinator's address.
	host   string
	places [2]recoveryPlace
	// bridge is nil in gateway mode.
	bridge *ovs.Bridge
}

type recoveryPlace struct {
	address string
	// prefix runs a command there.
	prefix []string
}

// withRecoveryRig runs body as a subtest named for the enforcement mode.
func withRecoveryRig(t *testing.T, mode string, body func(t *testing.T, r *recoveryRig)) {
	t.Run(mode, func(t *testing.T) {
		testenv.Need(t, "nft")
		if mode == "openflow" {
			testenv.Need(t, "ovs-vswitchd", "ethtool")
		}
		testenv.Isolated(t, func(t *testing.T) {
			r := &recoveryRig{t: t, host: "127.0.0.1", places: [2]recoveryPlace{{address: "127.0.0.2"}, {address: "127.0.0.3"}}}
			if mode == "openflow" {
				r.host, r.bridge = "198.18.0.1", ovs.Start(t).AddBridge("br0", 1)
				r.bridge.Forward()
				r.bridge.Attach("site", 1, r.host+"/24")
				for i := range r.places {
					name, address := fmt.Sprint("field", i), fmt.Sprint("198.18.0.", 2+i)
					r.bridge.AddHost(name, 2+i, address+"/24")
					r.places[i] = recoveryPlace{address, []string{"ip", "netns", "exec", name}}
				}
			}
			body(t, r)
		})
	})
}

// serve gives each place a link of a bandwidth, and declares the topics.
func (r *recoveryRig) serve(bandwidth, topics string) {
	coordinator := testenv.Binary(r.t, "coordinator")
	config := fmt.Sprintf("policy: {measure: false}\ntopics: [%s]\nlinks:\n", topics)
	for i, place := range r.places {
		config += fmt.Sprintf("  - name: radio%d\n    bandwidth: %s\n    headroom: 0.1\n    subnets: [%s/32]\n", i, bandwidth, place.address)
		if r.bridge != nil {
			config += fmt.Sprintf("    switch: {dpid: \"1\", port: %d}\n", 2+i)
			testenv.Run(r.t, coordinator, "queues", "set", fmt.Sprint("sw-field", i), "--bandwidth", bandwidth)
		}
	}
	if r.bridge != nil {
		config += fmt.Sprintf("enforcement: {mode: openflow, listen: \"off\", dial: [%q]}\n", r.bridge.Socket())
	}
	path := filepath.Join(r.t.TempDir(), "site.yaml")
	require.NoError(r.t, os.WriteFile(path, []byte(config), 0o600))
	testenv.Start(r.t, coordinator, "serve", "--config", path, "--data", r.t.TempDir(),
		"--http", r.host+":8080", "--mqttsn", r.host+":1884", "--allow-anonymous").Stderr.Await(r.t, "msg=serving")
	testenv.Await(r.t, "the switch's rules", func() bool { return r.bridge == nil || len(r.bridge.Dump()) > 1 })
}

func (r *recoveryRig) subscribe(place int, flags ...string) *testenv.Process {
	command := slices.Concat(r.places[place].prefix, []string{testenv.Binary(r.t, "subscriber"), "--format", "json",
		"--coordinator", r.host + ":8080", "--id", fmt.Sprint("s", place), "--address", r.places[place].address}, flags)
	p := testenv.Start(r.t, command[0], command[1:]...)
	p.Stderr.Await(r.t, "msg=subscribed")
	return p
}

func (r *recoveryRig) publish(span time.Duration, topics ...string) (summary load.Summary) {
	flags := []string{"--stamp", "--duration", span.String()}
	for _, topic := range topics {
		flags = append(flags, "--topic", topic)
	}
	require.NoError(r.t, json.Unmarshal([]byte(testenv.Run(r.t, testenv.Binary(r.t, "publisher"), flags...)), &summary))
	return summary
}

func (r *recoveryRig) nft(place int, script string) string {
	command := append(slices.Clone(r.places[place].prefix), "nft", script)
	return testenv.Run(r.t, command[0], command[1:]...)
}

// lose drops a percentage of the datagrams to and from each place, and starts counting those sent to it.
func (r *recoveryRig) lose(percent int) {
	const chain = `add table ip %[1]s; flush table ip %[1]s; add chain ip %[1]s in { type filter hook input priority 0; };
		add rule ip %[1]s in meta l4proto udp ip daddr %[2]s counter numgen random mod 100 <= %[3]d drop`
	testenv.Run(r.t, "nft", fmt.Sprintf(chain, "up", r.host, percent-1))
	for i, place := range r.places {
		r.nft(i, fmt.Sprintf(chain, fmt.Sprint("down", i), place.address, percent-1))
	}
}

// carried returns the bits of the Ethernet frames sent to a place since lose.
func (r *recoveryRig) carried(place int) float64 {
	var packets, bytes float64
	_, counter, _ := strings.Cut(r.nft(place, fmt.Sprint("list table ip down", place)), "counter ")
	_, err := fmt.Sscanf(counter, "packets %f bytes %f", &packets, &bytes)
	require.NoError(r.t, err)
	return 8 * (bytes + 14*packets)
}

// recoveryLog is what a subscriber printed.
type recoveryLog struct {
	// times counts the arrivals of each event, by topic and sequence number.
	times     map[string]map[uint64]int
	recovered int
	// delays are those of the events that came by themselves, by topic.
	delays map[string][]float64
}

func readRecoveryLog(t *testing.T, p *testenv.Process) recoveryLog {
	log := recoveryLog{times: map[string]map[uint64]int{}, delays: map[string][]float64{}}
	for line := range strings.Lines(p.Stdout.String()) {
		var event struct {
			Topic, Payload string
			Recovered      bool
			Time           time.Time
		}
		require.NoError(t, json.Unmarshal([]byte(line), &event))
		sequence, sent, ok := load.ParseStamp([]byte(event.Payload))
		require.True(t, ok, line)
		if log.times[event.Topic] == nil {
			log.times[event.Topic] = map[uint64]int{}
		}
		log.times[event.Topic][sequence]++
		require.Equal(t, 1, log.times[event.Topic][sequence], "a duplicate: %s", line)
		if event.Recovered {
			log.recovered++
		} else {
			log.delays[event.Topic] = append(log.delays[event.Topic], event.Time.Sub(sent).Seconds())
		}
	}
	return log
}

func (l recoveryLog) events() (count int) {
	for _, times := range l.times {
		count += len(times)
	}
	return count
}

// finalCount reads a figure from the last line of a subscriber that has ended.
func finalCount(t *testing.T, p *testenv.Process, name string) string {
	match := regexp.MustCompile(`msg=finished.* ` + name + `=(\S+)`).FindStringSubmatch(p.Stderr.String())
	require.NotNil(t, match, "%s", &p.Stderr)
	return match[1]
}
