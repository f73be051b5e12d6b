package client

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/plan"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	quiet    = slog.New(slog.DiscardHandler)
	loopback = netip.MustParseAddr("127.0.0.1")
	// brisk checks keep the tests short.
	brisk = Checks{Initial: 30 * time.Millisecond, Min: 10 * time.Millisecond, Max: 50 * time.Millisecond, BackoffMax: 50 * time.Millisecond}
)

// site is a real broker and gateway, and a coordinator whose decisions the test makes.
type site struct {
	t           *testing.T
	broker      *broker.Broker
	gateway     *gateway.Gateway
	stopGateway func()
	publisher   *load.Publisher
	server      *httptest.Server

	mu          sync.Mutex
	intent      *wire.Intent
	advertised  string
	flowOf      map[string]int
	reportEvery time.Duration
	refusal     func(http.ResponseWriter, *http.Request) bool
	changed     chan struct{}
	calls       map[string]int
	reports     []wire.Report
	gaps        []Gap
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{t: t, flowOf: map[string]int{}, changed: make(chan struct{}), calls: map[string]int{}}
	var err error
	s.broker, err = broker.Start(broker.Config{Address: "127.0.0.1:0", Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(func() { s.broker.Close() })
	s.startGateway("127.0.0.1:0")
	t.Cleanup(func() { s.stopGateway() })
	s.advertised = s.gateway.Addr().String()
	s.publisher, err = load.Dial(t.Context(), load.Broker{URL: s.broker.Addr().String()})
	require.NoError(t, err)
	t.Cleanup(s.publisher.Close)
	s.server = s.serve(httptest.NewServer)
	return s
}

func (s *site) serve(start func(http.Handler) *httptest.Server) *httptest.Server {
	server := start(s)
	s.t.Cleanup(func() { shut(server) })
	return server
}

func shut(server *httptest.Server) {
	server.Config.Close()
	server.Close()
}

func (s *site) startGateway(address string) {
	g, err := gateway.Listen(gateway.Config{Address: address, Broker: gateway.BrokerConfig{Dial: s.broker.Dial}, Retry: 20 * time.Millisecond})
	require.NoError(s.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = g.Run(ctx) })
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gateway, s.stopGateway = g, func() { cancel(); running.Wait() }
}

// decide changes the coordinator's mind, and tells the streams.
func (s *site) decide(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.notify()
}

func (s *site) notify() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *site) await(what string, done func() bool) {
	s.t.Helper()
	testenv.Await(s.t, what, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return done()
	})
}

func (s *site) assignment() wire.Assignment {
	assignment := wire.Assignment{Gateway: s.advertised, Enforcement: wire.Enforced, ReportEvery: plan.Duration(s.reportEvery)}
	var policy gateway.Policy
	for _, port := range s.intent.Ports {
		assignment.Flows = append(assignment.Flows, wire.Flow{Port: port})
		policy.Flows = append(policy.Flows, gateway.Flow{Client: netip.AddrPortFrom(loopback, port), Link: "wide",
			Subscriber: s.intent.Subscriber, Treatment: gateway.Treatment{Keep: gateway.Levels}})
	}
	for _, subscription := range s.intent.Subscriptions {
		flow := s.flowOf[subscription.Topic]
		assignment.Flows[flow].Topics = append(assignment.Flows[flow].Topics, subscription.Topic)
		assignment.Subscriptions = append(assignment.Subscriptions, plan.Outcome{Topic: subscription.Topic, Flow: flow})
	}
	policy.Links = []gateway.Link{{Name: "wide", Bandwidth: 1e9, Buffer: 10000, Classes: 1, RecoveryBudget: 1e7, ReliableBudget: 1e9}}
	if err := s.gateway.Apply(policy); err != nil {
		s.t.Error(err)
	}
	return assignment
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	route := r.Method + " " + r.URL.Path
	s.calls[route]++
	switch {
	case s.refusal != nil && s.refusal(w, r):
	case route == "POST /v1/intents":
		s.intent = new(wire.Intent)
		_ = json.NewDecoder(r.Body).Decode(s.intent)
		_ = json.NewEncoder(w).Encode(s.assignment())
		s.notify()
	case s.intent == nil:
		http.NotFound(w, r)
	case route == "DELETE /v1/intents/me":
		s.intent = nil
		s.notify()
	case route == "POST /v1/intents/me/reports":
		var report wire.Report
		_ = json.NewDecoder(r.Body).Decode(&report)
		s.reports = append(s.reports, report)
	case route == "GET /v1/intents/me/events":
		for s.intent != nil && r.Context().Err() == nil {
			data, _ := json.Marshal(s.assignment())
			fmt.Fprintf(w, ": hello\n\nevent: assignment\ndata: %s\n\n", data)
			w.(http.Flusher).Flush()
			changed := s.changed
			s.mu.Unlock()
			select {
			case <-changed:
			case <-r.Context().Done():
			}
			s.mu.Lock()
		}
	}
}

func (s *site) config(config Config) Config {
	config.ID, config.Logger = "me", quiet
	config.OnGap = func(gap Gap) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.gaps = append(s.gaps, gap)
	}
	if config.Coordinators == nil {
		config.Coordinators = []string{s.server.URL}
	}
	return config
}

func (s *site) dial(config Config, subscriptions ...Subscription) *Client {
	c, err := Dial(s.t.Context(), s.config(config), subscriptions...)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { c.Close() })
	return c
}

// publish sends the payloads from first to before end, and returns once the broker has them.
func (s *site) publish(topic string, first, end int) {
	var events []load.Event
	for i := first; i < end; i++ {
		events = append(events, load.Event{Topic: topic, Payload: strconv.Itoa(i)})
	}
	_, err := s.publisher.Run(s.t.Context(), slices.Values(events), load.Options{QoS: 1})
	require.NoError(s.t, err)
}

// subscribed lists the filters that the gateway holds for a port.
func (s *site) subscribed(port uint16) (filters []string) {
	for _, session := range s.gateway.Sessions() {
		for _, subscription := range session.Subscriptions {
			if session.Client.Port() == port {
				filters = append(filters, subscription.Filter)
			}
		}
	}
	slices.Sort(filters)
	return filters
}

// interpose puts a relay for one flow before the gateway. It drops the packets, of either direction, that drop picks.
func (s *site) interpose(drop func(packet mqttsn.Packet, down bool) bool) {
	radio := mqtttest.NewRadio(s.t, s.advertised)
	radio.Filter(func(up bool, datagram []byte) bool {
		packet, _ := mqttsn.Decode(datagram)
		return !drop(packet, !up)
	})
	s.advertised = radio.Address
}

func receive(t *testing.T, c *Client, count int) (events []Event, payloads []int) {
	t.Helper()
	for patience := time.After(testenv.Patience); len(events) < count; {
		select {
		case event := <-c.Events():
			payload, _ := strconv.Atoi(string(event.Payload))
			events, payloads = append(events, event), append(payloads, payload)
		case <-patience:
			t.Fatalf("got %d of %d events: %v", len(events), count, payloads)
		}
	}
	return events, payloads
}

func sequence(first, end int) (numbers []int) {
	for i := first; i < end; i++ {
		numbers = append(numbers, i)
	}
	return numbers
}
