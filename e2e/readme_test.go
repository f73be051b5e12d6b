package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// The README's own lines run against serve at its default ports, which is why they need a namespace.
func TestReadmeCommandsWorkAsPasted(t *testing.T) {
	testenv.Need(t, "curl", "mosquitto_pub", "mosquitto_sub")
	testenv.Isolated(t, func(t *testing.T) {
		readme, err := os.ReadFile(filepath.Join(testenv.Root(), "README.md"))
		require.NoError(t, err)
		script := regexp.MustCompile("(?s)```sh\n(coordinator serve.*?)```").FindSubmatch(readme)
		require.NotNil(t, script)
		testenv.Binary(t, "publisher")
		t.Setenv("PATH", filepath.Dir(testenv.Binary(t, "coordinator"))+":"+os.Getenv("PATH"))
		t.Chdir(t.TempDir())
		output := testenv.Run(t, "sh", "-c", string(script[1]))

		// The link carries 39 of the 600 frames in the 6 s, and some still wait when the alarm comes.
		assert.Regexp(t, `(?s)\d building/smoke\n.*\d building/video\n`, output)
		assert.InDelta(t, 30, strings.Count(output, " building/video\n"), 10, output)
		assert.Regexp(t, `"shed":[1-9]\d\d`, output)
	})
}

func TestTheScapyExampleIsAnIntentsFlow(t *testing.T) {
	testenv.Need(t, "curl", "mosquitto_pub")
	testenv.NeedPython(t, "scapy")
	testenv.Isolated(t, func(t *testing.T) {
		testenv.Start(t, testenv.Binary(t, "coordinator"), "serve", "--data", t.TempDir()).Stderr.Await(t, "serving")
		assert.Contains(t, testenv.Run(t, "curl", "localhost:8080/v1/intents", "-d",
			`{"subscriber": "commander", "ports": [20001], "subscriptions": [{"topic": "building/smoke"}]}`), `"port":20001`)
		subscriber := testenv.Start(t, filepath.Join(testenv.Root(), "examples", "scapy_subscriber.py"), "building/smoke", "--port", "20001")
		subscriber.Stdout.Await(t, "subscribed")
		plan := testenv.Run(t, "curl", "localhost:8080/v1/plan")
		assert.Equal(t, 1, strings.Count(plan, `"subscriber"`), "the connection is taken as the intent's flow: %s", plan)
		testenv.Run(t, "mosquitto_pub", "-t", "building/smoke", "-m", "smoke on floor 3")
		subscriber.Stdout.Await(t, "smoke on floor 3")
	})
}
