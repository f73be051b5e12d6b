package mqtttest

import (
	"fmt"
	"testing"

	"github.com/priodex/priodex/internal/testenv"
)

// NATS runs a NATS server until the test ends, and returns the address of its MQTT listener.
func NATS(t testing.TB) string {
	t.Helper()
	testenv.Need(t, "nats-server")
	address := testenv.FreeAddress(t)
	config := fmt.Sprintf("server_name: test\nlisten: \"127.0.0.1:-1\"\njetstream { store_dir: %q }\nmqtt { listen: %q }\n", t.TempDir(), address)
	testenv.Start(t, "nats-server", "-c", WriteFile(t, "nats.conf", config)).Stderr.Await(t, "Listening for MQTT clients")
	return address
}
