package bridge_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/policy"
)

const shipRules = `out: [
	{topic: "alarm/#", utility: {weight: 100}, delivery: all}, {topic: "log/#", utility: {weight: 2}, delivery: all},
	{topic: "nav/#", utility: {weight: 5}, delivery: latest}, {topic: "camera/#", deadline: 200ms}, {topic: "other/#"}]`

func TestEachDeliveryThroughASilentOutage(t *testing.T) {
	t.Parallel()
	far := startShore(t)
	ship := startSite(t, "url: %s, probe: 100ms, %s", far.Address, shipRules)
	ship.awaitConnected(true)
	ship.send(0, "camera/a=live", "unlisted=x")
	far.Expect(t, "camera/a=live")

	far.Freeze(true)
	ship.send(0, "nav/depth=lost in flight")
	ship.send(1, series("log/a", 0, 100)...)
	ship.awaitConnected(false)
	assert.Contains(t, ship.awaitProblem("bridge_disconnected").Cause, "has not answered")
	ship.send(0, slices.Concat(series("log/a", 100, 2000), series("nav/heading", 0, 50), series("camera/a", 0, 50), series("other/0", 0, 50))...)
	ship.send(1, slices.Concat(series("nav/heading", 50, 50), series("other/1", 0, 50), series("camera/b", 0, 50), []string{"alarm/fire=1"})...)
	ship.await("the camera's events to expire", func(b policy.BridgeStats) bool { return b.Rules[3].Dropped == 100 })
	status := ship.status()
	assert.Equal(t, int64(2100), status.Rules[1].BacklogEvents)
	assert.Greater(t, status.Rules[1].BacklogSeconds, 1.0)

	far.Freeze(false)
	far.Cut()
	far.awaitAll(t, "log/", series("log/a", 0, 2100))
	far.awaitAll(t, "other/1", series("other/1", 0, 50))
	far.awaitAll(t, "other/0", []string{"other/0=49"})
	far.awaitAll(t, "nav/heading", []string{"nav/heading=99"})
	far.awaitAll(t, "nav/depth", []string{"nav/depth=lost in flight"})
	far.awaitAll(t, "camera/", []string{"camera/a=live"})
	assert.Equal(t, "alarm/fire=1", far.All()[1], "it was published last")
	ship.awaitDrained()
	assert.Empty(t, ship.status().Problems)
}

func TestBacklogOutlivesRestartsAndReloadsAndFollowsNewRules(t *testing.T) {
	t.Parallel()
	far, nowhere := startShore(t), testenv.FreeAddress(t)
	ship := startSite(t, `url: %s, out: [{topic: "#", delivery: all}]`, nowhere)
	ship.send(1, slices.Concat(series("log/a", 0, 500), series("nav/a", 0, 20), series("gone/a", 0, 20), series("alarm/a", 0, 5))...)
	ship.stop()
	ship.start(`url: %s, out: [{topic: "#", delivery: all}]`, nowhere)
	ship.reload("")
	ship.reload("url: %s, %s", nowhere, shipRules)
	ship.send(0, "nav/a=20")
	status := ship.status()
	assert.Equal(t, int64(546), status.BacklogEvents)
	assert.Equal(t, int64(20), status.Rules[5].BacklogEvents, "no rule matches these any more")

	ship.reload("url: %s, prefix: ship/17/, %s", far.Address, shipRules)
	far.awaitAll(t, "ship/17/log", series("ship/17/log/a", 0, 500))
	far.awaitAll(t, "ship/17/nav", series("ship/17/nav/a", 0, 21))
	far.awaitAll(t, "ship/17/gone", series("ship/17/gone/a", 0, 20))
	assert.Equal(t, series("ship/17/alarm/a", 0, 5), far.All()[:5])

	ship.reload(`url: %s, prefix: ship/17/, out: [{topic: "new/#"}]`, far.Address)
	ship.send(1, "log/a=unwanted", "new/a=1")
	assert.NotContains(t, far.Until(t, "ship/17/new/a=1"), "ship/17/log/a=unwanted")
	assert.Equal(t, uint64(1), ship.status().Connects, "new rules need no new connection")
}

func TestFirstRuleWins(t *testing.T) {
	t.Parallel()
	ship := startSite(t, `url: %s, out: [{topic: "+/x", delivery: all}, {topic: "a/+", utility: {weight: 9}, delivery: latest},
		{topic: "a/y", delivery: all}]`, testenv.FreeAddress(t))
	ship.send(1, "a/x=1", "a/x=2", "a/y=1", "a/y=2")
	rules := ship.status().Rules
	assert.Equal(t, []int64{2, 0, 0}, []int64{rules[0].BacklogEvents, rules[1].BacklogEvents, rules[2].BacklogEvents})
	assert.Contains(t, ship.log.String(), "can never match")
}

func TestFullSpoolDropsTheLeastValuableAndSaysSo(t *testing.T) {
	t.Parallel()
	far := startShore(t)
	ship := startSite(t, "url: %s, spool: 100kB, %s", testenv.FreeAddress(t), shipRules)
	ship.send(1, series("alarm/a", 0, 200)...)
	ship.send(1, series("log/a", 0, 10_000)...)
	ship.awaitProblem("spool_full")
	ship.log.Await(t, "reason=spool_full")

	ship.reload("url: %s, spool: 100kB, %s", far.Address, shipRules)
	far.awaitAll(t, "alarm/", series("alarm/a", 0, 200))
	ship.awaitDrained()
	lost := int(ship.status().Dropped["spool_full"])
	far.awaitAll(t, "log/", series("log/a", lost, 10_000-lost))
}

func TestDamagedSpoolIsReportedAndTrafficGoesOn(t *testing.T) {
	t.Parallel()
	far, ship := startShore(t), &site{t: t, data: t.TempDir()}
	path := filepath.Join(ship.data, "bridges", "shore.db")
	require.NoError(t, os.Mkdir(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(strings.Repeat("rubbish", 10_000)), 0o600))
	ship.start("url: %s, %s", far.Address, shipRules)
	ship.send(1, "alarm/a=1")
	far.Expect(t, "alarm/a=1")
	assert.Contains(t, ship.awaitProblem("spool_damaged").Cause, "shore.db.damaged")
	assert.FileExists(t, path+".damaged")
}

func TestFullDiskIsReportedAndLiveTrafficGoesOn(t *testing.T) {
	t.Parallel()
	testenv.Isolated(t, func(t *testing.T) {
		far, ship := startShore(t), &site{t: t, data: t.TempDir()}
		disk := filepath.Join(ship.data, "bridges")
		require.NoError(t, os.Mkdir(disk, 0o700))
		testenv.Run(t, "mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", disk)
		t.Cleanup(func() { testenv.Run(t, "umount", "--lazy", disk) })
		require.Error(t, os.WriteFile(filepath.Join(disk, "filler"), make([]byte, 1<<20), 0o600))
		ship.start("url: %s, %s", far.Address, shipRules)
		assert.Contains(t, ship.awaitProblem("spool_unwritable").Cause, "no space left")
		ship.client().Send("alarm/a", 1, false, "1")
		far.Expect(t, "alarm/a=1")

		ship.reload("url: %s, %s", testenv.FreeAddress(t), shipRules)
		token := ship.client().Publish("alarm/a", 1, false, "2")
		require.True(t, token.WaitTimeout(testenv.Patience))
		require.Error(t, token.Error(), "an event that is nowhere safe must not be acknowledged")

		require.NoError(t, os.Remove(filepath.Join(disk, "filler")))
		testenv.Run(t, "mount", "-o", "remount,size=64m", disk)
		ship.client().Send("alarm/a", 1, false, "3")
		ship.stop()
		ship.start("url: %s, %s", far.Address, shipRules)
		far.Until(t, "alarm/a=3")
	})
}

func TestExpiredEventsAreNotSent(t *testing.T) {
	t.Parallel()
	far := startShore(t)
	ship := startSite(t, "url: %s, %s", testenv.FreeAddress(t), shipRules)
	ship.publish(message.Message{Topic: "log/a", Payload: []byte("brief"), QoS: 1, Properties: &message.Properties{Expiry: new(uint32(1))}})
	ship.send(1, "log/a=lasting")
	ship.await("a second to pass", func(b policy.BridgeStats) bool { return b.BacklogSeconds > 1 })
	ship.reload("url: %s, %s", far.Address, shipRules)
	far.Expect(t, "log/a=lasting")
	assert.Equal(t, uint64(1), ship.status().Dropped["expired"])
}

func TestURLsAreTriedInOrderAndTheFirstIsTakenBack(t *testing.T) {
	t.Parallel()
	cellular, satellite := startShore(t), startShore(t)
	cellular.broker.Stop()
	ship := startSite(t, "url: [%s, %s], probe: 100ms, %s", cellular.broker.Address, satellite.Address, shipRules)
	ship.send(1, "log/a=1")
	satellite.Expect(t, "log/a=1")
	cellular.broker.Start()
	ship.await("the first URL", func(b policy.BridgeStats) bool { return b.URL == "mqtt://"+cellular.broker.Address })
	cellular.broker.Stop()
	ship.send(1, "log/a=2")
	satellite.Until(t, "log/a=2")
}

func TestQuotaGoesByWorthKeepsAReserveAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	// A period this long does not end during the test, and releases next to nothing in it.
	const keys = "url: %s, quota: 1MB/100000h, quota_reserve: 0.2, %s"
	far, padding := startShore(t), strings.Repeat("x", 1000)
	ship := startSite(t, keys, testenv.FreeAddress(t), shipRules)
	for range 100 {
		ship.send(0, "log/a="+padding)
	}
	ship.send(0, "nav/a=first")
	ship.reload(keys, far.Address, shipRules)
	ship.await("the released bytes to be used", func(b policy.BridgeStats) bool { return b.Quota.Available == 0 && len(far.All()) > 1 })
	assert.Equal(t, "nav/a=first", far.All()[0])
	used := ship.status().Quota.Used
	ship.stop()

	ship.start(keys, far.Address, shipRules)
	assert.GreaterOrEqual(t, ship.status().Quota.Used, used)
	for range 300 {
		ship.send(0, "alarm/a="+padding)
	}
	ship.await("the reserve to be used", func(b policy.BridgeStats) bool { return b.Quota.Used > 205_000 })
	time.Sleep(300 * time.Millisecond) // in which nothing more may go
	status := ship.status()
	assert.Less(t, status.Quota.Used, int64(230_000))
	assert.InDelta(t, 175, status.Rules[0].Sent, 25)
	assert.Zero(t, status.Rules[1].Sent)
	assert.Less(t, len(far.All()), 210)

	ship.reload("url: %s, quota: 100kB/100000h, %s", far.Address, shipRules)
	ship.awaitProblem("quota_exhausted")
	ship.awaitConnected(false)
}
