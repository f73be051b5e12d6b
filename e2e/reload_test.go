package e2e

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

func TestSIGHUPReloadsAGoodFileAndRefusesABadOneWhileTrafficFlows(t *testing.T) {
	folder := t.TempDir()
	file, api, broker := filepath.Join(folder, "site.yaml"), testenv.FreeAddress(t), testenv.FreeAddress(t)
	write := func(text string) { require.NoError(t, os.WriteFile(file, []byte(text), 0o600)) }
	write("links: [{name: radio, bandwidth: 1Mbit}]")
	serve := testenv.Start(t, testenv.Binary(t, "coordinator"), "serve", "--config", file, "--data", folder+"/data",
		"--http", api, "--mqtt", broker, "--mqttsn", "127.0.0.1:0")
	serve.Stderr.Await(t, "serving")
	subscriber := testenv.Start(t, testenv.Binary(t, "subscriber"), "--coordinator", "http://"+api, "--id", "crew", "--topic", "alarm=5")
	subscriber.Stderr.Await(t, "subscribed")
	testenv.Start(t, testenv.Binary(t, "publisher"), "--broker", "tcp://"+broker, "--topic", "alarm=200", "--count", "300")
	subscriber.Stdout.Await(t, "alarm")
	bandwidth := func() string {
		response, err := http.Get("http://" + api + "/v1/plan")
		require.NoError(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return regexp.MustCompile(`"bandwidth":\d+`).FindString(string(text))
	}

	write("links: [{name: radio, bandwdth: 2Mbit}]")
	require.NoError(t, serve.Signal(syscall.SIGHUP))
	serve.Stderr.Await(t, "site.yaml:1: links[0].bandwdth: unknown key")
	assert.Equal(t, `"bandwidth":1000000`, bandwidth())

	write("links: [{name: radio, bandwidth: 2Mbit}]")
	require.NoError(t, serve.Signal(syscall.SIGHUP))
	serve.Stderr.Await(t, "configuration reloaded")
	assert.Equal(t, `"bandwidth":2000000`, bandwidth())
	testenv.Await(t, "every event", func() bool { return strings.Count(subscriber.Stdout.String(), "\n") == 300 })
}
