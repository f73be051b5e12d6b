package service_test

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/service"
	"github.com/priodex/priodex/internal/testenv"
	mqttsn "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

// overloaded is a link whose declared flood needs nearly twice its bandwidth.
// It is wide enough that a test's few events never wait.
const overloaded = `
links: [{name: radio, bandwidth: 10Mbit}]
policy: {measure: false, drop: optimized}
topics:
  - {name: hall/alarm, rate: 1, size: 50}
  - {name: hall/flood, rate: 10000, size: 176}
`

var quiet = slog.New(slog.DiscardHandler)

// A site is a service on loopback, driven from outside.
type site struct {
	*service.Service
	t    *testing.T
	data string
}

func parse(t *testing.T, text string) *config.File {
	t.Helper()
	file, err := config.Parse("site.yaml", []byte(text), func(file *config.File) {
		file.Listen = config.Listen{HTTP: "127.0.0.1:0", MQTT: "127.0.0.1:0", MQTTSN: "127.0.0.1:0"}
	})
	require.NoError(t, err)
	return file
}

func start(t *testing.T, text string) *site {
	t.Helper()
	s := &site{t: t, data: t.TempDir()}
	s.restart(text)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func (s *site) restart(text string) {
	s.t.Helper()
	if s.Service != nil {
		require.NoError(s.t, s.Close())
	}
	var err error
	s.Service, err = service.Start(s.t.Context(), service.Config{File: parse(s.t, text), Data: s.data, Logger: quiet})
	require.NoError(s.t, err)
}

func (s *site) reload(text string) error { return s.Reload(s.t.Context(), parse(s.t, text)) }

// open starts a request, written as "POST /v1/intents".
func (s *site) open(line, body string) (int, io.ReadCloser) {
	s.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	ctx, cancel := context.WithTimeout(s.t.Context(), testenv.Patience)
	s.t.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, method, "http://"+s.HTTP+path, strings.NewReader(body))
	require.NoError(s.t, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	require.NoError(s.t, err)
	if response.StatusCode >= 400 {
		require.Equal(s.t, "application/problem+json", response.Header.Get("Content-Type"))
	}
	return response.StatusCode, response.Body
}

func (s *site) try(line, body string) (int, string) {
	s.t.Helper()
	status, reader := s.open(line, body)
	defer reader.Close()
	text, err := io.ReadAll(reader)
	require.NoError(s.t, err)
	return status, string(text)
}

func (s *site) do(line, body string) string {
	s.t.Helper()
	status, text := s.try(line, body)
	require.Less(s.t, status, 300, text)
	return text
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value))
	return value
}

func (s *site) post(intent string) wire.Assignment {
	s.t.Helper()
	return decode[wire.Assignment](s.t, s.do("POST /v1/intents", intent))
}

func (s *site) plan() plan.Plan {
	s.t.Helper()
	return decode[plan.Plan](s.t, s.do("GET /v1/plan", ""))
}

// outcome waits until the plan lists a topic, for a subscriber whose name starts as given.
func (s *site) outcome(subscriber, topic string) (found plan.Outcome) {
	s.t.Helper()
	testenv.Await(s.t, topic+" in the plan", func() bool {
		for _, found = range s.plan().Subscriptions {
			if strings.HasPrefix(found.Subscriber, subscriber) && found.Topic == topic {
				return true
			}
		}
		return false
	})
	return found
}

// events follows a stream. Its result returns the data of the next event, or "" at the end.
func (s *site) events(path string) func() string {
	s.t.Helper()
	status, body := s.open("GET "+path, "")
	require.Equal(s.t, http.StatusOK, status)
	s.t.Cleanup(func() { body.Close() })
	lines := bufio.NewScanner(body)
	return func() string {
		for lines.Scan() {
			if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
				return data
			}
		}
		require.NoError(s.t, lines.Err())
		return ""
	}
}

// A listener is a plain MQTT-SN client that counts events by topic.
type listener struct {
	*mqttsn.Client
	mu     sync.Mutex
	counts map[string]int
}

func listen(t *testing.T, settings mqttsn.Config, qos int, filters ...string) *listener {
	t.Helper()
	l := &listener{counts: map[string]int{}}
	settings.Logger, settings.OnMessage = quiet, func(m mqttsn.Message) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.counts[m.Topic]++
	}
	var err error
	l.Client, err = mqttsn.Dial(t.Context(), settings)
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	for _, filter := range filters {
		_, err := l.Subscribe(t.Context(), filter, qos)
		require.NoError(t, err)
	}
	return l
}

func (l *listener) count(topic string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts[topic]
}

func publish(t *testing.T, broker, topic string, count int) {
	t.Helper()
	publisher, err := load.Dial(t.Context(), load.Broker{URL: "tcp://" + broker})
	require.NoError(t, err)
	defer publisher.Close()
	_, err = publisher.Run(t.Context(), load.Fixed([]plan.Topic{{Name: topic, Rate: 5000, Size: 50}}, 1), load.Options{Count: uint64(count), QoS: 1})
	require.NoError(t, err)
}
