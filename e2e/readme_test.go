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
func TestReadmeCommandsWorkWithStockTools(t *testing.T) {
	testenv.Need(t, "curl", "mosquitto_pub")
	testenv.NeedPython(t, "scapy")
	testenv.Isolated(t, func(t *testing.T) {
		readme, err := os.ReadFile(filepath.Join(testenv.Root(), "README.md"))
		require.NoError(t, err)
		command := func(start string) string {
			line := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(start) + `(.*\\\n)*.*`).Find(readme)
			require.NotEmpty(t, line, "the README has no command that starts with %s", start)
			return string(line)
		}
		coordinator := testenv.Binary(t, "coordinator")
		t.Chdir(t.TempDir())
		testenv.Start(t, coordinator, "serve").Stderr.Await(t, "serving")
		t.Chdir(testenv.Root())

		assert.Contains(t, testenv.Run(t, "sh", "-c", command("curl -X PATCH")), `"bandwidth":64000`)
		assert.Contains(t, testenv.Run(t, "sh", "-c", command("curl localhost:8080/v1/intents")), `"port":20001`)
		subscriber := testenv.Start(t, "sh", "-c", "exec "+command("examples/scapy_subscriber.py"))
		subscriber.Stdout.Await(t, "subscribed")
		plan := testenv.Run(t, "sh", "-c", command("curl localhost:8080/v1/plan"))
		assert.Equal(t, 1, strings.Count(plan, `"subscriber"`), "the connection is taken as the intent's flow: %s", plan)
		testenv.Run(t, "sh", "-c", command("mosquitto_pub"))
		subscriber.Stdout.Await(t, "smoke on floor 3")
	})
}
