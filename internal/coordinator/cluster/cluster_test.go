//go:build unix

package cluster

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/etcd"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// at gives each test a prefix of its own.
func at(t *testing.T, addresses ...string) config.Etcd {
	settings := config.Etcd{Prefix: t.Name()}
	for _, address := range addresses {
		settings.Endpoints = append(settings.Endpoints, access.URL(address))
	}
	return settings
}

func join(t *testing.T, settings config.Etcd, url string) *Member {
	member, err := Join(t.Context(), Config{Etcd: settings, URL: url, Logger: slog.New(slog.NewTextHandler(t.Output(), nil))})
	require.NoError(t, err)
	t.Cleanup(func() { member.Close() })
	return member
}

func lead(t *testing.T, member *Member) *Term {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	term, err := member.Lead(ctx)
	require.NoError(t, err)
	return term
}

func put(key, value string) []store.Change { return []store.Change{{Key: key, Value: []byte(value)}} }

func read(t *testing.T, settings config.Etcd) map[string][]byte {
	records, err := Read(t.Context(), settings)
	require.NoError(t, err)
	return records
}

func rawClient(t *testing.T, member *Member) *clientv3.Client {
	client, err := member.etcd.endpoints[0].open()
	require.NoError(t, err)
	return client
}

func awaitEnd(t *testing.T, term *Term) {
	testenv.Await(t, "the end of the term", func() bool { return term.alive.Err() != nil })
}

func TestOneEtcd(t *testing.T) {
	t.Parallel()
	address := etcd.Start(t, 1)[0].Address
	for name, test := range map[string]func(*testing.T, string){
		"handover": handover, "large batches": largeBatches, "fencing": fencing, "cut off": cutOff,
		"a late write": lateWrite, "a lost answer": lostAnswer, "restore": restore, "a newer format": newerFormat,
	} {
		t.Run(name, func(t *testing.T) { test(t, address) })
	}
}

func handover(t *testing.T, address string) {
	a, b := join(t, at(t, address), "http://a"), join(t, at(t, address), "http://b")
	assert.Equal(t, a.Secret(), b.Secret())
	assert.GreaterOrEqual(t, len(a.Secret()), 26)
	first := lead(t, a)
	require.NoError(t, first.Commit(t.Context(), put("policy", "1")))
	testenv.Await(t, "b to see a", func() bool { url, _ := b.Leader(); return url == "http://a" })
	_, follows := a.Leader()
	assert.False(t, follows, "a leader that is still loading its state must not pass for a ready follower")
	rival, err := b.campaign(t.Context())
	require.NoError(t, err)
	require.Nil(t, rival)

	require.NoError(t, first.Close())
	second := lead(t, b)
	assert.Greater(t, second.Generation, first.Generation)
	assert.ErrorIs(t, first.Commit(t.Context(), put("policy", "2")), ErrDeposed)
	records, err := second.Load(t.Context())
	require.NoError(t, err)
	assert.Equal(t, map[string][]byte{"policy": []byte("1")}, records)
}

func largeBatches(t *testing.T, address string) {
	term, want := lead(t, join(t, at(t, address), "http://a")), map[string][]byte{}
	var changes []store.Change
	for i := range recordsPerPage + 500 {
		change := store.Change{Key: fmt.Sprint("intent/", i), Value: fmt.Append(nil, i)}
		if i < 4 {
			change.Value = bytes.Repeat([]byte("x"), 900<<10)
		}
		changes, want[change.Key] = append(changes, store.Change{Key: change.Key}, change), change.Value
	}
	delete(want, "intent/7")
	require.NoError(t, term.Commit(t.Context(), append(changes, store.Change{Key: "intent/7"})))
	assert.True(t, maps.EqualFunc(want, read(t, at(t, address)), bytes.Equal))

	assert.ErrorContains(t, term.Commit(t.Context(), put("huge", string(make([]byte, maxRecord)))), "etcd takes at most")
	assert.NoError(t, term.Commit(t.Context(), put("a", string(make([]byte, maxRecord-1)))), "the term goes on")
}

// fencing is a leader that was paused: it still believes that it leads, and only etcd can stop it.
func fencing(t *testing.T, address string) {
	member := join(t, at(t, address), "http://a")
	term := lead(t, member)
	unaware := &Term{Generation: term.Generation, etcd: term.etcd, elected: term.elected}
	unaware.alive, unaware.end = context.WithCancelCause(t.Context())
	require.NoError(t, unaware.Commit(t.Context(), put("policy", "in office")))

	_, err := rawClient(t, member).Delete(t.Context(), member.etcd.key(leaderKey))
	require.NoError(t, err)
	awaitEnd(t, term)
	assert.ErrorIs(t, unaware.Commit(t.Context(), put("policy", "deposed")), ErrDeposed)
	assert.Equal(t, "in office", string(read(t, at(t, address))["policy"]))
}

func cutOff(t *testing.T, address string) {
	relay := mqtttest.NewRelay(t, address)
	a, b := join(t, at(t, relay.Address), "http://a"), join(t, at(t, address), "http://b")
	first := lead(t, a)
	relay.Freeze(true)
	written := make(chan error, 1)
	go func() { written <- first.Commit(t.Context(), put("policy", "old")) }()
	second := lead(t, b)
	require.NoError(t, second.Commit(t.Context(), put("policy", "new")))
	awaitEnd(t, first)
	assert.ErrorIs(t, <-written, ErrDeposed)

	relay.Freeze(false)
	relay.Cut()
	testenv.Await(t, "a to see b", func() bool { url, _ := a.Leader(); return url == "http://b" })
	assert.Equal(t, "new", string(read(t, at(t, address))["policy"]))
}

// lateWrite replays a transaction, as an etcd member does that was paused with it in hand.
func lateWrite(t *testing.T, address string) {
	term := lead(t, join(t, at(t, address), "http://a"))
	require.NoError(t, term.Commit(t.Context(), put("policy", "1")))
	require.NoError(t, term.Commit(t.Context(), put("policy", "2")))
	term.commits = 0
	require.Error(t, term.Commit(t.Context(), put("policy", "1")))
	assert.Equal(t, "2", string(read(t, at(t, address))["policy"]))
}

func lostAnswer(t *testing.T, address string) {
	relay := mqtttest.NewRelay(t, address)
	term := lead(t, join(t, at(t, relay.Address, address), "http://a"))
	relay.Freeze(true)
	require.NoError(t, term.Commit(t.Context(), put("policy", "1")), "through the other endpoint")
	term.commits-- // as if it had landed and its answer had not
	require.NoError(t, term.Commit(t.Context(), put("policy", "1")))
	require.NoError(t, term.Commit(t.Context(), put("policy", "2")))
	assert.Equal(t, "2", string(read(t, at(t, address))["policy"]))
}

// interrupted drops the end of each commit.
type interrupted struct{ *Term }

func (i interrupted) Commit(ctx context.Context, changes []store.Change) error {
	return i.Term.Commit(ctx, changes[:len(changes)-2])
}

func restore(t *testing.T, address string) {
	settings, records := at(t, address), map[string][]byte{"a": []byte("1"), "b": []byte("2")}
	_, err := Read(t.Context(), settings)
	require.ErrorContains(t, err, "no coordinator keeps its state there")

	term := lead(t, join(t, settings, "http://a"))
	require.NoError(t, store.Restore(t.Context(), interrupted{term}, map[string][]byte{"x": {1}, "y": {2}}, false))
	_, err = term.Load(t.Context())
	require.ErrorContains(t, err, "a restore was interrupted")
	require.ErrorContains(t, Restore(t.Context(), settings, records, true), "stop them all first")

	require.NoError(t, term.Close())
	require.NoError(t, Restore(t.Context(), settings, records, false))
	assert.Equal(t, records, read(t, settings))
	assert.ErrorIs(t, Restore(t.Context(), settings, records, false), store.ErrNotEmpty)
}

func newerFormat(t *testing.T, address string) {
	member := join(t, at(t, address), "http://a")
	_, err := rawClient(t, member).Put(t.Context(), member.etcd.key(formatKey), "2")
	require.NoError(t, err)
	_, err = Join(t.Context(), Config{Etcd: at(t, address)})
	assert.ErrorContains(t, err, "newer release")
	_, err = member.campaign(t.Context())
	assert.ErrorContains(t, err, "newer release")
}

func TestWritesGoOnWhicheverEtcdMemberIsPaused(t *testing.T) {
	t.Parallel()
	servers := etcd.Start(t, 3)
	settings := at(t, servers[0].Address, servers[1].Address, servers[2].Address)
	member := join(t, settings, "http://a")
	term := lead(t, member)
	for i, server := range servers {
		require.NoError(t, server.Signal(syscall.SIGSTOP))
		began := time.Now()
		// A slow election within etcd may cost the term, but never a write that was acknowledged.
		for err := term.Commit(t.Context(), put(fmt.Sprint(i), "1")); err != nil; err = term.Commit(t.Context(), put(fmt.Sprint(i), "1")) {
			require.ErrorIs(t, err, ErrDeposed)
			term = lead(t, member)
		}
		t.Logf("member %d paused: written after %v", i, time.Since(began))
		require.NoError(t, server.Signal(syscall.SIGCONT))
	}
	assert.Len(t, read(t, settings), 3)
}

func TestAFullEtcdRefusesWritesAndCanBeRead(t *testing.T) {
	t.Parallel()
	settings := at(t, etcd.Start(t, 1, "--quota-backend-bytes=500000")[0].Address)
	term := lead(t, join(t, settings, "http://a"))
	require.NoError(t, term.Commit(t.Context(), put("small", "1")))
	require.ErrorContains(t, term.Commit(t.Context(), put("large", string(make([]byte, 600_000)))), "space exceeded")
	records, err := term.Load(t.Context())
	require.NoError(t, err)
	assert.Equal(t, map[string][]byte{"small": []byte("1")}, records)
}

func TestTLSAndPasswords(t *testing.T) {
	t.Parallel()
	files := mqtttest.NewPKI(t)
	server := etcd.Start(t, 1, "--cert-file="+files.CertFile, "--key-file="+files.KeyFile, "--trusted-ca-file="+files.CertFile, "--bcrypt-cost=4")[0]
	settings := at(t, "https://"+server.Address)
	settings.TLS = access.TLS{Cert: files.CertFile, Key: files.KeyFile, CA: files.CertFile}
	admin, ctx := rawClient(t, join(t, settings, "")), t.Context()
	check := func(_ any, err error) { require.NoError(t, err) }
	for _, user := range []string{"root", "priodex"} {
		check(admin.RoleAdd(ctx, user))
		check(admin.UserAdd(ctx, user, "password of "+user))
		check(admin.UserGrantRole(ctx, user, user))
	}
	check(admin.RoleGrantPermission(ctx, "priodex", settings.Prefix+"/", settings.Prefix+"0", clientv3.PermissionType(clientv3.PermReadWrite)))
	check(admin.AuthEnable(ctx))

	settings.Username, settings.Password = "priodex", access.NewSecret("hunter2")
	_, err := Join(ctx, Config{Etcd: settings})
	require.ErrorContains(t, err, "authentication failed")
	assert.NotContains(t, err.Error(), "hunter2")

	settings.Password = access.NewSecret("password of priodex")
	require.NoError(t, lead(t, join(t, settings, "http://a")).Commit(ctx, put("policy", "1")))
	assert.Len(t, read(t, settings), 1)
}
