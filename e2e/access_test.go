//go:build linux

package e2e

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// Every secret of these tests contains "hunter2".
const guardedSite = `
links: [{name: radio, bandwidth: 1Mbit}, {name: satellite, bandwidth: 1Mbit, subnets: [198.18.1.0/24]}]
access:
  broker_users: [{name: sensors, password: hunter2-of-sensors}]
  tokens:
    - {name: ops, role: operator, token: hunter2-of-the-operator}
    - {name: edge, role: gateway, token: hunter2-of-the-gateway, links: [radio]}
    - {name: other, role: subscriber, token: hunter2-of-the-neighbour}
    - {name: crew, role: subscriber, token: hunter2-of-the-owner, ids: ["crew-*"], topics: ["t/#"], weight_budget: 10, floor_budget: 1}
`

func bearerOf(role string) string { return "Authorization: Bearer hunter2-of-the-" + role }

func TestEachRouteAgainstEachRole(t *testing.T) {
	const everybody, owner, gateway, operator = "nobody stranger neighbour owner gateway", "owner", "gateway", ""
	const report = `{"address": "127.0.0.1:1884", "port": 1884, "links": ["radio"]}`
	// Operators may use every route. Who else may is written here, apart from the service's own table.
	routes := map[string]struct{ others, body string }{
		"GET /":             {others: everybody},
		"GET /healthz":      {others: everybody},
		"GET /readyz":       {others: everybody},
		"GET /openapi.json": {others: everybody},

		"POST /v1/intents":                      {owner, intentWith("crew-1", 1)},
		"GET /v1/intents/{subscriber}":          {others: owner},
		"DELETE /v1/intents/{subscriber}":       {others: owner},
		"POST /v1/intents/{subscriber}/renew":   {others: owner},
		"GET /v1/intents/{subscriber}/events":   {others: owner},
		"POST /v1/intents/{subscriber}/reports": {owner, `{"interval": "1s", "subscriptions": []}`},
		"PUT /v1/gateways/{name}":               {gateway, report},
		"PUT /v1/queues/{name}":                 {gateway, `{}`},

		"GET /metrics":               {},
		"GET /v1/plan":               {},
		"GET /v1/subscriptions":      {},
		"GET /v1/counts":             {},
		"GET /v1/intents":            {},
		"GET /v1/clients":            {},
		"GET /v1/tree":               {},
		"GET /v1/links":              {},
		"GET /v1/links/{name}":       {},
		"GET /v1/policy":             {},
		"GET /v1/topics":             {},
		"GET /v1/topics/{name}":      {},
		"GET /v1/rules":              {},
		"PUT /v1/rules":              {operator, `{"rules": []}`},
		"DELETE /v1/rules":           {},
		"GET /v1/status":             {},
		"GET /v1/history":            {},
		"GET /v1/flows":              {},
		"GET /v1/events":             {},
		"GET /v1/backup":             {},
		"POST /v1/preview":           {operator, `{}`},
		"PATCH /v1/links/{name}":     {operator, `{"buffer": 100}`},
		"PATCH /v1/policy":           {operator, `{"priority": "greedy"}`},
		"PUT /v1/topics":             {operator, `[]`},
		"DELETE /v1/topics/{name}":   {},
		"DELETE /v1/gateways/{name}": {},
	}
	d := newDeployment(t, guardedSite, "--log-level=debug").start()
	d.token = "hunter2-of-the-operator"
	testenv.Await(t, "readiness", func() bool { return d.ask("GET /readyz", "").status == http.StatusOK })
	var described struct{ Paths map[string]map[string]any }
	require.NoError(t, json.Unmarshal([]byte(d.must("GET /openapi.json", "")), &described))
	require.NotEmpty(t, described.Paths)
	for path, methods := range described.Paths {
		for method := range methods {
			assert.Contains(t, routes, strings.ToUpper(method)+" "+path, "a new route needs a line above")
		}
	}

	for route, rule := range routes {
		concrete := strings.NewReplacer("{subscriber}", "crew-1", "{name}", "radio").Replace(route)
		for _, role := range strings.Fields(everybody + " operator") {
			d.ask("DELETE /v1/gateways/radio", "") // or each change would wait for that gateway
			d.must("POST /v1/intents", intentWith("crew-1", 1))
			d.must("PUT /v1/topics", `[{"name": "radio", "rate": 1, "size": 1}]`)
			if route == "DELETE /v1/gateways/{name}" {
				d.must("PUT /v1/gateways/radio", report)
			}
			header := bearerOf(role)
			if role == "nobody" {
				header = "Authorization: "
			}
			before := d.must("GET /v1/backup", "")
			answer := d.ask(concrete, rule.body, header)
			assert.NotContains(t, answer.body, "hunter2")
			if role == "operator" || strings.Contains(rule.others, role) {
				if route == "PUT /v1/queues/{name}" { // it is let in, and this site has no switch
					assert.Contains(t, answer.body, "only under enforcement.mode openflow", role)
				} else {
					assert.Equal(t, 2, answer.status/100, "%s by %s: %s", route, role, answer.body)
				}
				continue
			}
			want := http.StatusForbidden
			if role == "nobody" || role == "stranger" {
				want = http.StatusUnauthorized
			}
			assert.Equal(t, want, answer.status, "%s by %s: %s", route, role, answer.body)
			assert.Equal(t, "application/problem+json", answer.header.Get("Content-Type"))
			assert.Equal(t, before, d.must("GET /v1/backup", ""), "%s by %s", route, role)
		}
	}
	assert.NotContains(t, d.Stderr.String(), "hunter2")
}

func TestATokenStaysWithinItsGrant(t *testing.T) {
	d := newDeployment(t, guardedSite).start()
	post := func(id, rest string) apiAnswer {
		return d.ask("POST /v1/intents", fmt.Sprintf(`{"subscriber": %q, %s}`, id, rest), bearerOf("owner"))
	}
	const one = `"subscriptions": [{"topic": "t/0"}]`
	require.Equal(t, http.StatusOK, post("crew-1", `"link": "radio", "subscriptions": [{"topic": "t/0", "utility": {"weight": 6}, "qos": 1}]`).status)
	d.kill()
	d.start() // the budget is rebuilt from the store
	for want, rest := range map[string]string{
		"other than the caller's": `"address": "198.18.1.2", ` + one,
		"may not choose the link": `"link": "satellite", ` + one,
		"subscribe only within":   `"subscriptions": [{"topic": "#"}]`,
		"its other ids hold 6":    `"subscriptions": [{"topic": "t/0", "utility": {"weight": 4.01}}]`,
		"come to 1000":            `"subscriptions": [{"topic": "t/0", "utility": {"kind": "piecewise", "points": [[0.001, 1]]}}]`,
		"floor_budget of 1":       `"subscriptions": [{"topic": "t/0", "min_success": 0.01}]`,
	} {
		answer := post("crew-2", rest)
		assert.Equal(t, http.StatusForbidden, answer.status, want)
		assert.Contains(t, answer.body, want)
	}
	assert.Equal(t, http.StatusOK, post("crew-2", `"subscriptions": [{"topic": "t/0", "utility": {"weight": 4}}]`).status)
	for _, links := range []string{`["satellite"]`, `[]`} {
		answer := d.ask("PUT /v1/gateways/edge", `{"address": "127.0.0.1:1884", "port": 1884, "links": `+links+`}`, bearerOf("gateway"))
		assert.Equal(t, http.StatusForbidden, answer.status, "a gateway that claims the links %s", links)
	}

	require.NoError(t, os.WriteFile(d.config, []byte(strings.Replace(guardedSite, "of-the-owner", "of-the-successor", 1)), 0o600))
	require.NoError(t, d.Signal(syscall.SIGHUP))
	d.Stderr.Await(t, "configuration reloaded")
	assert.Equal(t, http.StatusUnauthorized, post("crew-1", one).status, "a reload revokes a token")
}

func TestOtherSitesCannotDriveTheLoopbackAPI(t *testing.T) {
	d := newDeployment(t, "").start()
	for _, headers := range [][]string{
		{"Origin: https://other.example", "Sec-Fetch-Site: cross-site", "Content-Type: text/plain"},
		{"Origin: null"},
		{"Host: other.example", "Origin: http://other.example", "Sec-Fetch-Site: same-origin"},
	} {
		assert.Equal(t, http.StatusForbidden, d.ask("POST /v1/intents", intentWith("page", 1), headers...).status, headers)
		assert.Equal(t, http.StatusForbidden, d.ask("GET /v1/backup", "", headers...).status, headers)
	}
	assert.Empty(t, d.planned())
	assert.Equal(t, http.StatusOK, d.ask("POST /v1/intents", intentWith("page", 1), "Origin: "+d.url).status)
}

func TestServingBeyondLoopback(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		assert.Contains(t, newDeployment(t, "", "--http=:0").refusesToStart(), "access.tokens")
		assert.Contains(t, newDeployment(t, "", "--mqtt=0.0.0.0:0").refusesToStart(), "access.broker_users")
		newDeployment(t, "", "--http=:0", "--mqtt=:0", "--allow-anonymous").start()

		d := newDeployment(t, guardedSite, "--http=:0", "--mqtt=:0").start()
		require.NoError(t, os.WriteFile(d.config, []byte("{}"), 0o600))
		require.NoError(t, d.Signal(syscall.SIGHUP))
		d.Stderr.Await(t, "configuration refused")
	})
}

func TestTheGatewayAdmitsOnlyItsSubnets(t *testing.T) {
	d := newDeployment(t, "gateway: {subnets: [127.0.0.2/32]}").start()
	_, err := d.connectFrom("127.0.0.2")
	assert.NoError(t, err)
	_, err = d.connectFrom("127.0.0.3")
	assert.Error(t, err)
}

func (d *deployment) connectFrom(address string) (*snclient.Client, error) {
	client, err := snclient.Dial(d.t.Context(), snclient.Config{
		Gateway: d.mqttsn, Local: address + ":0", RetryInterval: 100 * time.Millisecond, Retries: 2,
	})
	if err == nil {
		d.t.Cleanup(func() { client.Close() })
	}
	return client, err
}

func TestTLSAndNoSecretInAnyLog(t *testing.T) {
	testenv.Need(t, "mosquitto_pub")
	files := mqtttest.NewPKI(t)
	d := newDeployment(t, guardedSite+fmt.Sprintf("  tls: {cert: %s, key: %s}\n", files.CertFile, files.KeyFile), "--log-level=debug")
	trust := &tls.Config{RootCAs: files.Pool}
	d.scheme, d.token, d.client.Transport = "https", "hunter2-of-the-operator", &http.Transport{TLSClientConfig: trust}
	d.start().must("POST /v1/intents", intentWith("commander", 1))
	shown := d.must("GET /metrics", "") + d.must("GET /v1/status", "") + d.ask("GET /v1/plan", "", bearerOf("stranger")).body
	shown += testenv.Run(t, testenv.Binary(t, "coordinator"), "backup", "-", "--coordinator", d.url, "--ca", files.CertFile, "--token", d.token)
	assert.Contains(t, shown, "intent/commander")

	port := fmt.Sprint(netip.MustParseAddrPort(d.mqtt).Port())
	publish := func(flags ...string) error {
		return exec.Command("mosquitto_pub", append(flags, "-h", "127.0.0.1", "-p", port, "-q", "1", "-t", "t/0", "-m", "x")...).Run()
	}
	assert.NoError(t, publish("--cafile", files.CertFile, "-u", "sensors", "-P", "hunter2-of-sensors"))
	assert.Error(t, publish("--cafile", files.CertFile, "-u", "sensors", "-P", "hunter2-mistyped"))
	assert.Error(t, publish("--cafile", files.CertFile))
	assert.Error(t, publish("-u", "sensors", "-P", "hunter2-of-sensors"), "without TLS")

	require.NoError(t, os.WriteFile(d.config, []byte(strings.ReplaceAll(guardedSite, "token: ", "token:")), 0o600))
	require.NoError(t, d.Signal(syscall.SIGHUP))
	d.Stderr.Await(t, "configuration refused")

	absent := testenv.FreeAddress(t)
	outside := newDeployment(t, "", "--log-level=debug", "--broker=mqtt://site:hunter2@"+absent).start()
	outside.Stderr.Await(t, "connection refused")
	shown += outside.ask("GET /readyz", "").body + outside.must("GET /v1/status", "") + outside.Stderr.String() + d.Stderr.String()
	shown += newDeployment(t, "", "--broker=mqtt://site:hunter2%@"+absent).refusesToStart()
	shown += newDeployment(t, "", "--etcd=http://site:hunter2@"+absent).refusesToStart()
	assert.NotContains(t, shown, "hunter2")
}
