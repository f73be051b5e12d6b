package bridge_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/messaging"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/policy"
)

// site is a broker of ours with one bridge.
type site struct {
	*messaging.Messaging
	t    *testing.T
	data string
	// extra is more of the file.
	extra string
	log   testenv.Output
	stop  func()
}

// startSite takes the bridge's keys, but for its name.
func startSite(t *testing.T, format string, args ...any) *site {
	s := &site{t: t, data: t.TempDir()}
	s.start(format, args...)
	return s
}

func (s *site) file(format string, args ...any) *config.File {
	s.t.Helper()
	bridges := ""
	if format != "" {
		bridges = "{name: shore, " + fmt.Sprintf(format, args...) + "}"
	}
	file, err := config.Parse("site.yaml", []byte("listen: {mqtt: '127.0.0.1:0', mqttsn: '127.0.0.1:0'}\nbridges: ["+bridges+"]\n"+s.extra))
	require.NoError(s.t, err)
	return file
}

func (s *site) start(format string, args ...any) {
	s.t.Helper()
	m, err := messaging.Listen(s.file(format, args...), s.data, slog.New(slog.NewTextHandler(&s.log, nil)))
	require.NoError(s.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(s.t, m.Run(ctx)) })
	s.Messaging, s.stop = m, func() { cancel(); running.Wait() }
	s.t.Cleanup(s.stop)
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("%+v\n%s", m.Hub.Stats().Bridges, s.log.String())
		}
	})
}

func (s *site) reload(format string, args ...any) {
	s.t.Helper()
	require.NoError(s.t, s.Reload(s.file(format, args...), nil))
}

func (s *site) status() policy.BridgeStats { return s.Hub.Stats().Bridges[0] }

func (s *site) await(what string, done func(policy.BridgeStats) bool) {
	s.t.Helper()
	testenv.Await(s.t, what, func() bool { return done(s.status()) })
}

func (s *site) awaitConnected(connected bool) {
	s.t.Helper()
	s.await(fmt.Sprint("connected to be ", connected), func(b policy.BridgeStats) bool { return b.Connected == connected })
}

func (s *site) awaitDrained() {
	s.t.Helper()
	s.await("the backlog to drain", func(b policy.BridgeStats) bool { return b.BacklogEvents == 0 })
}

func (s *site) awaitProblem(kind string) (found policy.Problem) {
	s.t.Helper()
	s.await("the problem "+kind, func(b policy.BridgeStats) bool {
		i := slices.IndexFunc(b.Problems, func(p policy.Problem) bool { return p.Kind == kind })
		if i >= 0 {
			found = b.Problems[i]
		}
		return i >= 0
	})
	return found
}

// publish returns once the local broker has acknowledged every message.
func (s *site) publish(messages ...message.Message) {
	s.t.Helper()
	told := make(chan error, len(messages))
	for _, m := range messages {
		var err error
		s.Hub.Do(func() { err = s.Hub.Broker.Publish(m, func(err error) { told <- err }) })
		require.NoError(s.t, err)
	}
	for range messages {
		require.NoError(s.t, <-told)
	}
}

// send publishes events, each written as topic=payload.
func (s *site) send(qos byte, events ...string) {
	s.t.Helper()
	var messages []message.Message
	for _, event := range events {
		name, payload, _ := strings.Cut(event, "=")
		messages = append(messages, message.Message{Topic: name, Payload: []byte(payload), QoS: qos})
	}
	s.publish(messages...)
}

func (s *site) client() *mqtttest.Peer { return mqtttest.Connect(s.t, s.MQTT.Addr().String()) }

func series(name string, from, count int) (events []string) {
	for i := from; i < from+count; i++ {
		events = append(events, fmt.Sprintf("%s=%d", name, i))
	}
	return events
}

// firstCopies returns the events under a topic or prefix, without repeats.
func firstCopies(events []string, prefix string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Clone(events), func(event string) bool {
		repeat := seen[event]
		seen[event] = true
		return repeat || !strings.HasPrefix(event, prefix)
	})
}

// shore is a Mosquitto behind a relay, with a subscriber to everything.
type shore struct {
	*mqtttest.Relay
	*mqtttest.Inbox
	broker *mqtttest.Server
	peer   *mqtttest.Peer
}

func startShore(t *testing.T, lines ...string) *shore {
	broker := mqtttest.Mosquitto(t, append(lines, "max_queued_messages 0")...)
	peer := mqtttest.Connect(t, broker.Address)
	return &shore{mqtttest.NewRelay(t, broker.Address), peer.Listen("#"), broker, peer}
}

func (s *shore) awaitAll(t *testing.T, prefix string, want []string) {
	t.Helper()
	testenv.Await(t, "the events of "+prefix, func() bool { return len(firstCopies(s.All(), prefix)) >= len(want) })
	require.Equal(t, want, firstCopies(s.All(), prefix))
}
