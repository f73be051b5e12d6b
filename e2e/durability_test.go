//go:build linux

package e2e

import (
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/etcd"
)

const durableSite = `
links: [{name: radio, bandwidth: 320kbit}]
policy: {measure: false}
`

func TestKillsDuringWritesLoseNothingAcknowledged(t *testing.T) {
	kills := 15
	if testenv.Long() {
		kills = 200
	}
	var written receipts
	d, random := newDeployment(t, durableSite).start(), rand.New(rand.NewPCG(8, 8))
	for i := range kills {
		stop := written.write(testenv.Patience, slices.Repeat([]*deployment{d}, 8)...)
		written.awaitMore(t, 1+random.IntN(40))
		bandwidth := 100_000 + i
		d.must("PATCH /v1/links/radio", fmt.Sprintf(`{"bandwidth": %d}`, bandwidth))
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond) // so that the kill lands anywhere in a commit
		d.kill()
		stop()
		written.verify(d.start())
		require.EqualValues(t, bandwidth, d.plan().Links[0].Bandwidth)
	}
	t.Logf("%d kills, %d acknowledged changes, none lost", kills, written.acknowledged())
}

func TestSIGTERMFinishesWritesAndExitsCleanly(t *testing.T) {
	var written receipts
	d := newDeployment(t, durableSite).start()
	stream, err := d.client.Get(d.url + "/v1/events")
	require.NoError(t, err)
	defer stream.Body.Close()
	stop := written.write(testenv.Patience, d, d, d, d)
	written.awaitMore(t, 20)
	require.NoError(t, d.Signal(syscall.SIGTERM))
	_, err = io.ReadAll(stream.Body)
	assert.NoError(t, err, "an open stream is ended, not cut")
	stop()
	testenv.Await(t, "the service to stop", d.ended)
	assert.NoError(t, d.Err)
	assert.NotContains(t, d.Stderr.String(), "level=ERROR")
	written.verify(d.start())
}

func TestAFullDiskRefusesChangesAndKeepsThePlan(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		d := newDeployment(t, durableSite)
		require.NoError(t, os.Mkdir(d.data, 0o700))
		require.NoError(t, syscall.Mount("tmpfs", d.data, "tmpfs", 0, "size=1m"))
		t.Cleanup(func() { assert.NoError(t, syscall.Unmount(d.data, 0)) })
		filler := filepath.Join(d.data, "filler")
		fill := func() { require.ErrorIs(t, os.WriteFile(filler, make([]byte, 2<<20), 0o600), syscall.ENOSPC) }

		fill()
		assert.Contains(t, d.refusesToStart(), "no space left")
		require.NoError(t, os.Remove(filler))
		d.start().must("POST /v1/intents", intentWith("first", 1))

		fill()
		refused := d.ask("POST /v1/intents", intentWith("second", 1000))
		assert.Equal(t, http.StatusServiceUnavailable, refused.status)
		assert.Contains(t, refused.body, "no space left")
		assert.Equal(t, map[string]bool{"first": true}, d.planned())
		d.kill()
		assert.Equal(t, map[string]bool{"first": true}, d.start().planned(), "it starts on a full disk")

		require.NoError(t, os.Remove(filler))
		d.must("POST /v1/intents", intentWith("second", 1000))
		d.kill()
		assert.Len(t, d.start().planned(), 2)
	})
}

func TestADamagedOrBusyStoreStopsTheStart(t *testing.T) {
	d := newDeployment(t, durableSite).start()
	d.must("POST /v1/intents", intentWith("commander", 1))
	second := newDeployment(t, durableSite)
	second.data = d.data
	assert.Contains(t, second.refusesToStart(), "another process has it open")
	d.Stop()

	path := filepath.Join(d.data, "state.db")
	whole, err := os.ReadFile(path)
	require.NoError(t, err)
	for _, damaged := range []string{"", string(whole[:3*os.Getpagesize()]), strings.ReplaceAll(string(whole), `"t/0"`, `"t/1"`)} {
		require.NoError(t, os.WriteFile(path, []byte(damaged), 0o600))
		assert.Contains(t, d.refusesToStart(), "state.db: it is damaged")
		left, err := os.ReadFile(path)
		require.NoError(t, err)
		assert.True(t, string(left) == damaged, "the file is left as it was found")
	}
}

// writeEveryKindOfRecord made the files in testdata/format1. They are never
// written again: each later release must open them as they are.
func writeEveryKindOfRecord(d *deployment) {
	d.must("PATCH /v1/links/radio", `{"bandwidth": "200kbit", "headroom": 0.2}`)
	d.must("PATCH /v1/policy", `{"priority": "greedy", "flows": 2}`)
	d.must("PUT /v1/topics", `[{"name": "building/smoke", "rate": 4, "size": 110}, {"name": "Küche/video", "rate": 50, "size": 900, "size_cv": 0.5}]`)
	d.must("POST /v1/intents", `{"subscriber": "commander", "address": "198.18.0.2", "ports": [20001, 20002], "ttl": "10m", "subscriptions": [
		{"topic": "building/smoke", "utility": {"kind": "log", "weight": 5}, "deadline": "50ms", "min_success": 0.9},
		{"topic": "Küche/#", "utility": {"kind": "piecewise", "points": [[0.5, 1], [1, 1.2]]}}]}`)
	d.must("POST /v1/intents", `{"subscriber": "crew/7", "subscriptions": [{"topic": "+/smoke", "qos": 1, "utility": {"kind": "alpha-fair", "alpha": 2}}]}`)
	d.must("PUT /v1/gateways/edge", `{"address": "198.18.0.1:1884", "port": 1884, "links": ["radio"], "sessions": []}`)
}

func checkEveryKindOfRecord(t *testing.T, d *deployment) {
	p := d.plan()
	require.Len(t, p.Subscriptions, 3)
	assert.Equal(t, []float64{200_000, 0.2}, []float64{p.Links[0].Bandwidth, p.Links[0].Headroom})
	smoke, video, crew := p.Subscriptions[0], p.Subscriptions[1], p.Subscriptions[2]
	assert.Equal(t, []any{"building/smoke", 4.0, 1.0}, []any{smoke.Topic, smoke.Rate, smoke.SuccessRate})
	assert.Equal(t, []any{"crew/7", 1}, []any{crew.Subscriber, crew.QoS})
	assert.Equal(t, "Küche/#", video.Topic)
	assert.InDelta(t, (160_000-2*4*159*8)/(50*949*8.0), video.SuccessRate, 1.0/63, "what the others leave of the budget")
	assert.Contains(t, d.must("GET /v1/status", ""), `"priority":"greedy"`)
	assignment := d.must("GET /v1/intents/commander", "")
	assert.Contains(t, assignment, `"gateway":"198.18.0.1:1884"`)
	assert.Contains(t, assignment, `"port":20002`)
}

func TestTheFirstFormatStillOpens(t *testing.T) {
	packed, err := os.Open("testdata/format1/state.db.gz")
	require.NoError(t, err)
	defer packed.Close()
	reader, err := gzip.NewReader(packed)
	require.NoError(t, err)
	stored, err := io.ReadAll(reader)
	require.NoError(t, err)

	d := newDeployment(t, durableSite)
	require.NoError(t, os.Mkdir(d.data, 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(d.data, "state.db"), stored, 0o600))
	checkEveryKindOfRecord(t, d.start())
	d.must("POST /v1/intents", intentWith("newcomer", 1))

	d = newDeployment(t, durableSite)
	testenv.Run(t, testenv.Binary(t, "coordinator"), "restore", "testdata/format1/backup.jsonl", "--data", d.data)
	checkEveryKindOfRecord(t, d.start())
}

func TestBackupsMoveStateBetweenFoldersAndEtcd(t *testing.T) {
	coordinator, backup := testenv.Binary(t, "coordinator"), filepath.Join(t.TempDir(), "backup.jsonl")
	fails := func(want string, args ...string) {
		output, err := exec.Command(coordinator, args...).CombinedOutput()
		assert.Error(t, err)
		assert.Contains(t, string(output), want)
	}
	source := newDeployment(t, durableSite).start()
	writeEveryKindOfRecord(source)
	fails("--coordinator URL", "backup", backup, "--data", source.data)
	testenv.Run(t, coordinator, "backup", backup, "--coordinator", source.url)
	fails("stop the coordinator first", "restore", backup, "--data", source.data)
	source.Stop()
	fails("add --replace", "restore", backup, "--data", source.data)
	fails("no such file", "backup", backup, "--data", source.data+"-mistyped")
	saved, err := os.ReadFile(backup)
	require.NoError(t, err)
	assert.Equal(t, string(saved), testenv.Run(t, coordinator, "backup", "-", "--data", source.data))

	inEtcd := "--etcd=http://" + etcd.Start(t, 1)[0].Address
	testenv.Run(t, coordinator, "restore", backup, inEtcd)
	moved := newDeployment(t, durableSite, inEtcd).start()
	moved.Stderr.Await(t, "msg=leading")
	checkEveryKindOfRecord(t, moved)
	assert.NoDirExists(t, moved.data)
	assert.Equal(t, string(saved), testenv.Run(t, coordinator, "backup", "-", inEtcd))
}
