// Package mqtttest gives tests a real Mosquitto, MQTT peers, certificates, and links that fail.
package mqtttest

import (
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// Server is a Mosquitto on loopback.
type Server struct {
	*testenv.Process
	Address string
	t       testing.TB
	config  string
}

// Mosquitto runs a broker until the test ends. The lines add to its configuration.
func Mosquitto(t testing.TB, lines ...string) *Server {
	t.Helper()
	testenv.Need(t, "mosquitto")
	s := &Server{Address: testenv.FreeAddress(t), t: t}
	host, port, err := net.SplitHostPort(s.Address)
	require.NoError(t, err)
	me, err := user.Current()
	require.NoError(t, err)
	s.config = WriteFile(t, "mosquitto.conf", fmt.Sprintf("user %s\nallow_anonymous true\nset_tcp_nodelay true\nlistener %s %s\n%s\n",
		me.Username, port, host, strings.Join(lines, "\n")))
	s.Start()
	return s
}

// Start runs the broker again after Stop, on the same address and with nothing remembered.
func (s *Server) Start() {
	s.t.Helper()
	s.Process = testenv.Start(s.t, "mosquitto", "-c", s.config)
	s.Stderr.Await(s.t, " running\n") // a child that is between fork and exec may still hold the port that FreeAddress found
}

// WriteFile saves text for the length of the test, and returns the path.
func WriteFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// Peer is an MQTT client whose failures fail the test.
type Peer struct {
	mqtt.Client
	t testing.TB
}

// Connect opens a client until the test ends.
func Connect(t testing.TB, address string) *Peer {
	t.Helper()
	p := &Peer{mqtt.NewClient(mqtt.NewClientOptions().AddBroker("tcp://" + address).SetAutoReconnect(false)), t}
	p.Wait(p.Connect())
	t.Cleanup(func() { p.Disconnect(100) })
	return p
}

// Wait requires the broker to answer a request, and the request to succeed.
func (p *Peer) Wait(token mqtt.Token) {
	p.t.Helper()
	require.True(p.t, token.WaitTimeout(testenv.Patience), "the broker did not answer")
	require.NoError(p.t, token.Error())
}

// Send publishes, and waits for the broker's acknowledgement if the QoS has one.
func (p *Peer) Send(topic string, qos byte, retain bool, payload string) {
	p.t.Helper()
	p.Wait(p.Publish(topic, qos, retain, payload))
}

// Listen subscribes at QoS 2, and collects each message as "topic=payload".
func (p *Peer) Listen(filter string) *Inbox { return p.ListenAt(filter, 2) }

// ListenAt is Listen at any QoS.
func (p *Peer) ListenAt(filter string, qos byte) *Inbox {
	p.t.Helper()
	inbox := &Inbox{}
	p.Wait(p.Subscribe(filter, qos, func(_ mqtt.Client, m mqtt.Message) { inbox.Add(m.Topic(), m.Payload()) }))
	return inbox
}

// Inbox collects messages as "topic=payload".
type Inbox struct {
	mu    sync.Mutex
	items []string
}

// Add appends a message.
func (b *Inbox) Add(topic string, payload []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.items = append(b.items, topic+"="+string(payload))
}

// All returns the messages so far.
func (b *Inbox) All() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.items)
}

// Until waits for a message, and returns those that came before it.
func (b *Inbox) Until(t testing.TB, last string) []string {
	t.Helper()
	var items []string
	testenv.Await(t, "the message "+last[:min(len(last), 80)], func() bool {
		items = b.All()
		return slices.Contains(items, last)
	})
	return items[:slices.Index(items, last)]
}

// Expect waits for as many messages as are given, and requires them to be those.
func (b *Inbox) Expect(t testing.TB, want ...string) {
	t.Helper()
	testenv.Await(t, fmt.Sprintf("%d messages", len(want)), func() bool { return len(b.All()) >= len(want) })
	require.Equal(t, want, b.All())
}
