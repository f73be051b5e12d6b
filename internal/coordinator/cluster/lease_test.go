//go:build unix

package cluster

import (
	"io"
	"net/http"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/etcd"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// calls asks etcd how often a method was called.
func calls(t *testing.T, address, method string) int {
	response, err := http.Get("http://" + address + "/metrics")
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	line := regexp.MustCompile(`grpc_server_started_total\{grpc_method="` + method + `".*\} (\d+)`).FindSubmatch(text)
	require.NotNil(t, line)
	count, _ := strconv.Atoi(string(line[1]))
	return count
}

func TestRenewalsShareOneLogin(t *testing.T) {
	t.Parallel()
	address := etcd.Start(t, 1, "--bcrypt-cost=4")[0].Address
	settings, ctx := at(t, address), t.Context()
	first := join(t, settings, "")
	admin := rawClient(t, first)
	check := func(_ any, err error) { require.NoError(t, err) }
	check(admin.UserAdd(ctx, "root", "secret"))
	check(admin.UserGrantRole(ctx, "root", "root"))
	check(admin.AuthEnable(ctx))
	require.NoError(t, first.Close())

	settings.Username, settings.Password = "root", access.NewSecret("secret")
	member := join(t, settings, "http://a")
	term := lead(t, member)
	testenv.Await(t, "five renewals", func() bool { return calls(t, address, "LeaseKeepAlive") >= 5 })
	assert.Equal(t, 1, calls(t, address, "Authenticate"))

	// Changing a password, even to itself, withdraws the user's tokens.
	check(rawClient(t, member).UserChangePassword(ctx, "root", "secret"))
	require.NoError(t, term.Commit(ctx, put("policy", "1")))
	assert.Equal(t, 2, calls(t, address, "Authenticate"))
}

func TestALongerLeaseThanWasAskedFor(t *testing.T) {
	t.Parallel()
	address := etcd.Start(t, 1, "--election-timeout=3000")[0].Address // it grants one and a half times that, rounded up
	const granted = 5 * time.Second

	t.Run("a leader that is cut off serves for as long as nobody else can", func(t *testing.T) {
		t.Parallel()
		relay := mqtttest.NewRelay(t, address)
		leader, follower := join(t, at(t, relay.Address), "http://a"), join(t, at(t, address), "http://b")
		began := time.Now()
		term := lead(t, leader)
		relay.Freeze(true)
		awaitEnd(t, term)
		assert.GreaterOrEqual(t, time.Since(began), granted)
		assert.Equal(t, granted+leaseMargin, follower.trust())
		relay.Cut()
	})

	t.Run("restore waits for the lease of a leader that was killed", func(t *testing.T) {
		t.Parallel()
		dead := join(t, at(t, address), "http://a")
		lease, err := dead.grant(t.Context())
		require.NoError(t, err)
		_, err = rawClient(t, dead).Put(t.Context(), dead.etcd.key(leaderKey), "http://a", clientv3.WithLease(lease))
		require.NoError(t, err)
		require.NoError(t, Restore(t.Context(), at(t, address), map[string][]byte{"a": []byte("1")}, false))
	})
}
