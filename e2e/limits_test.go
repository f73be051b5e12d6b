//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// startCapped runs the service with 512 MiB for its heap and stacks. Past that it would crash.
func startCapped(t *testing.T, config string) *deployment {
	testenv.Need(t, "prlimit")
	d := newDeployment(t, config)
	d.launcher = []string{"prlimit", fmt.Sprint("--data=", 512<<20)}
	d.start()
	t.Cleanup(func() {
		require.False(t, d.ended(), "the service has died")
		t.Logf("peak memory %.0f MB", d.peakMB())
	})
	return d
}

func (d *deployment) refuses(status int, cause string, answer apiAnswer) {
	d.t.Helper()
	assert.Equal(d.t, status, answer.status, answer.body)
	assert.Contains(d.t, answer.body, cause)
}

func TestTheDefaultLimitsOnOneRequest(t *testing.T) {
	const route, bodyBytes = "POST /v1/intents", 1 << 20
	d := startCapped(t, "")
	padded := func(size int) string { return intentWith("a", 1) + strings.Repeat(" ", size-len(intentWith("a", 1))) }
	d.must(route, padded(bodyBytes))
	d.refuses(413, "limits.body_bytes", d.ask(route, padded(bodyBytes+1)))
	unannounced := io.MultiReader(strings.NewReader(padded(bodyBytes + 1)))
	d.refuses(413, "limits.body_bytes", d.askUntil(t.Context(), route, unannounced))

	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	d.refuses(400, "expected a mapping", d.ask(route, nested(32)))
	d.refuses(400, "more than 32 deep", d.ask(route, nested(33)))
	d.refuses(400, "more than 32 deep", d.ask(route, strings.Repeat("[", bodyBytes)))

	items := func(count int) string { return "[" + strings.Repeat("0,", count-1) + "0]" }
	d.refuses(400, "expected a mapping", d.ask(route, items(100_000)))
	d.refuses(400, "more than 100000 items", d.ask(route, items(100_001)))

	d.must(route, intentWith("a", 1000))
	d.refuses(422, "limits.subscriptions", d.ask(route, intentWith("a", 1001)))
	onTopic := func(size int) string { return strings.Replace(intentWith("a", 1), "t/0", strings.Repeat("x", size), 1) }
	d.must(route, onTopic(1024))
	d.refuses(422, "at most 1024 bytes", d.ask(route, onTopic(1025)))
	d.must(route, intentWith(strings.Repeat("x", 128), 1))
	d.refuses(422, "at most 128 bytes", d.ask(route, intentWith(strings.Repeat("x", 129), 1)))
	d.refuses(431, "Too Large", d.ask("GET /healthz", "", "Cookie: "+strings.Repeat("x", 32<<10)))
}

// Bodies of tiny values are those that grow most when decoded.
func TestManyDenseBodiesAtOnceStayUnderTheCap(t *testing.T) {
	d := startCapped(t, "")
	var senders sync.WaitGroup
	for i := range 40 {
		item := []string{"{},", "0,", `{"topic":"a"},`, "[0,0,0,0,0,0],"}[i%4]
		senders.Go(func() {
			answer := d.ask("POST /v1/intents", `{"subscriber":"a","subscriptions":[`+strings.Repeat(item, (1<<20-50)/len(item))+"{}]}")
			assert.Contains(t, []int{400, 422, 503}, answer.status, answer.body)
		})
	}
	senders.Wait()
	d.must("POST /v1/intents", intentWith("a", 1))
}

func TestTheLimitsOnState(t *testing.T) {
	d := startCapped(t, "limits: {subscribers: 3, total_subscriptions: 5, topics: 2}\ngateway: {limits: {clients: 2, subscriptions: 1}}")
	for _, id := range []string{"a", "b", "c"} {
		d.must("POST /v1/intents", intentWith(id, 1))
	}
	d.refuses(409, "limits.subscribers", d.ask("POST /v1/intents", intentWith("d", 1)))
	d.must("POST /v1/intents", intentWith("a", 3))
	d.refuses(409, "limits.total_subscriptions", d.ask("POST /v1/intents", intentWith("a", 4)))
	assert.Len(t, d.plan().Subscriptions, 5)
	d.must("DELETE /v1/intents/c", "")
	d.must("POST /v1/intents", intentWith("d", 1))

	d.must("PUT /v1/topics", `[{"name": "a"}, {"name": "b"}]`)
	d.refuses(409, "limits.topics", d.ask("PUT /v1/topics", `[{"name": "c"}]`))

	client, err := d.connectFrom("127.0.0.1")
	require.NoError(t, err)
	_, err = d.connectFrom("127.0.0.1")
	require.NoError(t, err)
	_, err = d.connectFrom("127.0.0.1")
	assert.ErrorContains(t, err, "congestion")
	_, err = client.Subscribe(t.Context(), "t/0", 0)
	require.NoError(t, err)
	_, err = client.Subscribe(t.Context(), "t/1", 0)
	assert.ErrorAs(t, err, new(*snclient.RejectedError))
}

func TestTheLimitOnRequestRate(t *testing.T) {
	d := startCapped(t, "limits: {request_rate: 1, request_burst: 5}")
	passed, answer := 0, d.ask("GET /v1/plan", "")
	for ; answer.status == http.StatusOK && passed < 100; answer = d.ask("GET /v1/plan", "") {
		passed++
	}
	assert.Contains(t, []int{5, 6}, passed, "the burst, and one more if a second went by")
	d.refuses(429, "limits.request_rate", answer)
	assert.Equal(t, "1", answer.header.Get("Retry-After"))
	d.must("GET /healthz", "")
	testenv.Await(t, "the next turn", func() bool { return d.ask("GET /v1/plan", "").status == http.StatusOK })
}

func TestTheLimitOnConnections(t *testing.T) {
	d := startCapped(t, "limits: {connections: 20}")
	var idle net.Conn
	for range 19 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(d.url, "http://"))
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		idle = conn
	}
	d.must("GET /healthz", "") // the twentieth, which stays open
	d.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	d.refuses(503, "limits.connections", d.ask("GET /healthz", ""))
	idle.Close()
	testenv.Await(t, "room for a connection", func() bool { return d.ask("GET /healthz", "").status == http.StatusOK })
}
