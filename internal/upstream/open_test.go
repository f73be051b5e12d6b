package upstream

import (
	"maps"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/internal/upstream/dial"
)

// memoryStore is a Store that outlives a harness.
type memoryStore struct {
	mu      sync.Mutex
	filters map[string]byte
}

func (m *memoryStore) Filters() map[string]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.filters)
}

func (m *memoryStore) PutFilter(name string, qos byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.filters[name] = qos
}

func (m *memoryStore) DeleteFilter(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.filters, name)
}

func (*memoryStore) AfterSync(done func()) { done() }

func TestALaterProcessInheritsTheSessionOnlyWithAStore(t *testing.T) {
	t.Parallel()
	for _, line := range []string{"", "use_username_as_clientid true"} {
		server, store := mqtttest.Mosquitto(t, line), &memoryStore{filters: map[string]byte{}}
		config := Config{URL: server.Address, Username: "gateway", ClientID: "gateway", Store: store}
		peer, first := mqtttest.Connect(t, "peer@"+server.Address), connect(t, config)
		for _, filter := range []string{"a/#", "a/+", "unwanted"} {
			first.join(filter, 1)
		}
		first.stop()
		peer.Send("a/1", 1, false, "meanwhile")

		second := start(t, config, func(g *harness) {
			g.Subscribe("a/#", 1, nil, nil)
			g.Subscribe("a/+", 1, nil, nil)
		})
		testenv.Await(t, "the unwanted filter to go", func() bool { return len(store.Filters()) == 2 })
		peer.Send("unwanted", 1, false, "")
		peer.Send("a/end", 1, false, "")
		second.events.Expect(t, "a/1=meanwhile", "a/end=")
		second.stop()

		peer.Send("a/2", 1, false, "for nobody")
		config.Store = nil
		third := connect(t, config)
		third.join("end", 1)
		peer.Send("end", 1, false, "")
		third.events.Expect(t, "end=")
	}
}

func TestBrokersThatAllowOneConnection(t *testing.T) {
	t.Parallel()
	for name, address := range map[string]string{
		"it evicts the older":    mqtttest.Mosquitto(t, "use_username_as_clientid true").Address,
		"it refuses a client id": mqtttest.StartAWS(t, mqtttest.AWSOptions{ClientIDs: []string{"gateway"}}).Address,
		"it hangs up on one": mqtttest.Censor(t, mqtttest.Mosquitto(t).Address, func(p packet.Packet) mqtttest.Verdict {
			if hello, ok := p.(*packet.Connect); ok && hello.ClientID != "gateway" {
				return mqtttest.HangUp
			}
			return mqtttest.Pass
		}),
	} {
		g := connect(t, Config{URL: address, Username: "site", ClientID: "gateway"})
		g.join("a", 1)
		require.NoError(t, g.result(g.publish(Event{Topic: "a", Payload: []byte("1"), QoS: 1})), name)
		g.events.Expect(t, "a=1")
		assert.Equal(t, 1, g.Limits().Connections, name)
		assert.NotContains(t, g.log.String(), "no connection", name)
	}
}

// The restarted broker begins a session on a connection that comes to nothing, and then calls it present.
func TestFiltersComeBackWhenTheFirstConnectionAfterARestartFails(t *testing.T) {
	t.Parallel()
	for _, connackLost := range []bool{false, true} {
		var restarted atomic.Bool
		server := mqtttest.Mosquitto(t)
		g := connect(t, Config{ClientID: "g", Limits: dial.Limits{Version: dial.Version5}, URL: mqtttest.Censor(t, server.Address, func(p packet.Packet) mqtttest.Verdict {
			hello, ok := p.(*packet.Connect)
			if !ok || (hello.ClientID == "g") != connackLost || !restarted.Swap(false) {
				return mqtttest.Pass
			}
			if connackLost {
				dialer, _ := dial.New(dial.Config{URL: server.Address})
				if conn, err := dialer.Connect(t.Context(), *hello); assert.NoError(t, err) {
					conn.Disconnect()
				}
			}
			return mqtttest.HangUp
		})})
		g.join("a", 1)
		server.Stop()
		restarted.Store(true)
		server.Start()
		g.log.Await(t, `connected to the broker" broker=`+g.connector.dialer.String()+" for=events")
		g.join("in force", 1)
		mqtttest.Connect(t, server.Address).Send("a", 1, false, "1")
		g.events.Expect(t, "a=1")
	}
}

func TestBrokerThatAllowsTwoConnections(t *testing.T) {
	t.Parallel()
	g := connect(t, Config{URL: mqtttest.StartAWS(t, mqtttest.AWSOptions{ClientIDs: []string{"g", "g-pub"}}).Address, ClientID: "g"})
	g.join("a", 1)
	testenv.Await(t, "the third to be given up", func() bool { return g.Limits().Connections == 2 })
}
