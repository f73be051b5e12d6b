package e2e

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	snclient "github.com/priodex/priodex/mqttsn/client"
)

// snServing waits for a command to be ready, and returns an address that it logged.
func snServing(t *testing.T, p *testenv.Process, key string) string {
	t.Helper()
	p.Stderr.Await(t, "msg=serving")
	match := regexp.MustCompile(`msg=serving.* ` + key + `=(\S+)`).FindStringSubmatch(p.Stderr.String())
	require.NotNil(t, match)
	return match[1]
}

func snGet(t *testing.T, url string) string {
	t.Helper()
	response, err := http.Get(url)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return string(body)
}

func TestGatewayCommandAlone(t *testing.T) {
	t.Parallel()
	broker := mqtttest.Mosquitto(t)
	broker.Stop()
	file := mqtttest.WriteFile(t, "gateway.yaml", "broker: {url: 'mqtt://pump:s3cret@"+broker.Address+"'}\ngateway: {subnets: [127.0.0.0/8]}\n")
	p := testenv.Start(t, testenv.Binary(t, "gateway"), "--config", file, "--mqttsn", "127.0.0.1:0", "--http", "127.0.0.1:0", "--predefined", "7=pre/defined")
	monitor := "http://" + snServing(t, p, "http")
	assert.Contains(t, snGet(t, monitor+"/readyz"), "not connected")
	broker.Start()
	testenv.Await(t, "readiness", func() bool { return snGet(t, monitor+"/readyz") == "ok\n" })

	d := (&snSite{t: t, address: snServing(t, p, "mqttsn")}).dial(snclient.Config{})
	d.subscribe("pre/#", 2)
	d.publish("pre/defined", 2, "1")
	d.inbox.Expect(t, "pre/defined=1")
	assert.Contains(t, snGet(t, monitor+"/metrics"), "priodex_gateway_clients 1\n")

	reload := func(text, outcome string) {
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		require.NoError(t, p.Signal(syscall.SIGHUP))
		p.Stderr.Await(t, outcome)
	}
	reload("gateway: {subnet: []}", "did you mean")
	require.NoError(t, d.Ping(t.Context()))
	reload("gateway: {subnets: [198.18.0.0/24]}", "configuration reloaded")
	d.states.Until(t, "state=lost")

	p.Stop()
	require.NoError(t, p.Err)
	assert.NotContains(t, p.Stderr.String(), "s3cret")
}

func TestGatewayCommandFollowsACoordinator(t *testing.T) {
	t.Parallel()
	const token = "0123456789abcdef0123456789abcdef"
	file := mqtttest.WriteFile(t, "site.yaml", "links: [{name: radio, bandwidth: 1mbit}]\n"+
		"access: {tokens: [{name: edge, role: gateway, token: "+token+"}, {name: admin, role: operator, token: x"+token+"}]}\n")
	coordinator := testenv.Start(t, testenv.Binary(t, "coordinator"), "serve", "--config", file, "--data", t.TempDir(),
		"--http", "127.0.0.1:0", "--mqtt", "127.0.0.1:0", "--mqttsn", "127.0.0.1:0")
	api := "http://" + snServing(t, coordinator, "http")
	p := testenv.Start(t, testenv.Binary(t, "gateway"), "--mqttsn", "127.0.0.1:0", "--broker", snServing(t, coordinator, "mqtt"),
		"--coordinator", api, "--name", "edge", "--link", "radio", "--token-file", mqtttest.WriteFile(t, "token", token+"\r\n"))
	p.Stderr.Await(t, "following the coordinator")

	d := (&snSite{t: t, address: snServing(t, p, "mqttsn")}).dial(snclient.Config{ClientID: "pump"})
	d.subscribe("tank/level", 0)
	testenv.Need(t, "curl")
	testenv.Await(t, "the client to be planned", func() bool {
		return strings.Contains(testenv.Run(t, "curl", "-s", "-H", "Authorization: Bearer x"+token, api+"/v1/plan"), "pump@")
	})
}

func TestGatewayCommandRefusesBadSettings(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"--mqttsn 198.18.0.1:1884":                "--admit SUBNET",
		"--mqttsn 1884":                           "must be host:port",
		"--admit 198.18.0.0":                      "--admit",
		"--predefined 1=a/#":                      "wildcards",
		"--broker http://127.0.0.1:1":             "scheme",
		"--broker-ca /nonexistent":                "/nonexistent",
		"--link radio":                            "need --coordinator",
		"--mqttsn 127.0.0.1:0 --coordinator here": "must look like",
		"--config /nonexistent":                   "/nonexistent",
	} {
		broker := []string{"--broker", testenv.FreeAddress(t)}
		output, err := exec.CommandContext(t.Context(), testenv.Binary(t, "gateway"), append(broker, strings.Fields(args)...)...).CombinedOutput()
		require.Error(t, err, args)
		assert.Contains(t, string(output), want, args)
	}
}
