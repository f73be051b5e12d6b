package client

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

func TestSubscribeUpdateAndClose(t *testing.T) {
	s := newSite(t)
	c := s.dial(Config{}, Subscription{Topic: "a/#", Utility: plan.Utility{Weight: 5}, Deadline: time.Second, MinSuccess: 0.5})
	s.decide(func() {
		assert.Equal(t, []plan.Subscription{{Topic: "a/#", Utility: plan.Utility{Weight: 5}, Deadline: plan.Duration(time.Second), MinSuccess: 0.5}},
			s.intent.Subscriptions)
		assert.Equal(t, plan.Duration(time.Minute), s.intent.TTL)
	})
	assert.Len(t, s.gateway.Sessions(), 1, "only the flows in use connect")
	s.publish("a/b", 0, 1)
	events, _ := receive(t, c, 1)
	assert.Equal(t, "a/b", events[0].Topic)
	assert.WithinDuration(t, time.Now(), events[0].Received, time.Minute)

	require.NoError(t, c.Update(t.Context(), Subscription{Topic: "other", QoS: 1}))
	assert.Equal(t, "other", c.Assignment().Subscriptions[0].Topic)
	s.publish("a/b", 1, 2)
	s.publish("other", 2, 3)
	_, payloads := receive(t, c, 1)
	assert.Equal(t, []int{2}, payloads)

	require.NoError(t, c.Close())
	s.await("the intent and the session to go", func() bool { return s.intent == nil && len(s.gateway.Sessions()) == 0 })
	_, open := <-c.Events()
	assert.False(t, open)
	assert.ErrorIs(t, c.Update(t.Context(), Subscription{Topic: "a"}), ErrClosed)
	assert.Equal(t, uint64(2), c.Stats().Received)
}

func TestASubscriptionMovesWithNoGapAndNoDuplicate(t *testing.T) {
	for name, checks := range map[string]*Checks{"passive": nil, "active": &brisk} {
		t.Run(name, func(t *testing.T) {
			const moves, batch = 20, 40
			s := newSite(t)
			c := s.dial(Config{Active: checks}, Subscription{Topic: "moving/#"}, Subscription{Topic: "still"})
			for move := 1; move <= moves; move++ {
				s.decide(func() { s.flowOf["moving/#"] = move % 3 })
				s.publish("moving/x", (move-1)*batch, move*batch)
				s.await("the move", func() bool { return slices.Contains(s.subscribed(s.intent.Ports[move%3]), "moving/#") })
			}
			_, payloads := receive(t, c, moves*batch)
			slices.Sort(payloads)
			assert.Equal(t, sequence(0, moves*batch), payloads)
			assert.Equal(t, []string{"still"}, s.subscribed(c.flows.ports[0]))
			assert.Zero(t, c.Stats().Recovered)
			s.decide(func() { assert.Equal(t, 1, s.calls["GET /v1/intents/me/events"], "no polling") })
		})
	}
}

func TestTheIntentIsRenewedAndPostedAgainWhenForgotten(t *testing.T) {
	s := newSite(t)
	s.dial(Config{TTL: time.Second}, Subscription{Topic: "a"})
	s.await("renewals", func() bool { return s.calls["POST /v1/intents/me/renew"] >= 2 })
	s.decide(func() { s.intent = nil })
	s.await("the intent", func() bool { return s.intent != nil })
}

func TestARefusedUpdateLeavesTheOldIntent(t *testing.T) {
	s := newSite(t)
	c := s.dial(Config{}, Subscription{Topic: "a"})
	s.decide(func() {
		s.refusal = func(w http.ResponseWriter, _ *http.Request) bool {
			http.Error(w, `{"detail": "subscriptions[0].min_success: \u001b at most 0.4"}`, http.StatusUnprocessableEntity)
			return true
		}
	})
	var refused *RefusedError
	require.ErrorAs(t, c.Update(t.Context(), Subscription{Topic: "b", MinSuccess: 1}), &refused)
	assert.Equal(t, RefusedError{Status: 422, Detail: "subscriptions[0].min_success:   at most 0.4"}, *refused)
	s.publish("a", 0, 1)
	receive(t, c, 1)
}

func TestABusyCoordinatorIsAskedAgain(t *testing.T) {
	s := newSite(t)
	s.refusal = func(w http.ResponseWriter, _ *http.Request) bool {
		s.refusal = nil
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	}
	start := time.Now()
	s.dial(Config{}, Subscription{Topic: "a"})
	assert.GreaterOrEqual(t, time.Since(start), time.Second)
}

func TestPortsThatAnotherIntentNamesAreReplaced(t *testing.T) {
	s := newSite(t)
	var refused wire.Intent
	s.refusal = func(w http.ResponseWriter, r *http.Request) bool {
		s.refusal = nil
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&refused))
		w.WriteHeader(http.StatusConflict)
		return true
	}
	s.dial(Config{}, Subscription{Topic: "a"})
	s.decide(func() { assert.NotEqual(t, refused.Ports, s.intent.Ports) })
}

func TestFailoverAndLifeWithoutACoordinator(t *testing.T) {
	s := newSite(t)
	dead, spare := s.serve(httptest.NewServer), s.serve(httptest.NewServer)
	dead.Config.Handler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	c := s.dial(Config{Coordinators: []string{dead.URL, s.server.URL, spare.URL}}, Subscription{Topic: "a"})
	s.await("the stream", func() bool { return s.calls["GET /v1/intents/me/events"] == 1 })

	shut(s.server)
	s.decide(func() { s.flowOf["a"] = 1 })
	s.await("the move", func() bool { return len(s.subscribed(s.intent.Ports[1])) == 1 })

	shut(spare)
	assert.ErrorContains(t, c.Update(t.Context(), Subscription{Topic: "b"}), "no answer from the coordinator")
	s.publish("a", 0, 10)
	receive(t, c, 10)
	assert.ErrorContains(t, c.Close(), "will expire within 1m")
}

func TestTheClientFollowsToAnotherGateway(t *testing.T) {
	s := newSite(t)
	c := s.dial(Config{}, Subscription{Topic: "a"})
	stopFirst := s.stopGateway
	s.startGateway("127.0.0.1:0")
	stopFirst()
	s.decide(func() { s.advertised = s.gateway.Addr().String() })
	s.await("the subscription", func() bool { return len(s.subscribed(s.intent.Ports[0])) == 1 && len(s.gaps) > 0 })
	s.publish("a", 0, 1)
	receive(t, c, 1)
}

func TestTokenAndPrivateAuthority(t *testing.T) {
	s := newSite(t)
	s.refusal = func(w http.ResponseWriter, r *http.Request) bool {
		refused := r.Header.Get("Authorization") != "Bearer secret"
		if refused {
			w.WriteHeader(http.StatusUnauthorized)
		}
		return refused
	}
	server := s.serve(httptest.NewUnstartedServer)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	config := s.config(Config{Coordinators: []string{server.URL}, Token: "wrong"})
	_, err := Dial(t.Context(), config, Subscription{Topic: "a"})
	assert.ErrorContains(t, err, "certificate signed by unknown authority")

	config.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
	config.TLS.RootCAs.AddCert(server.Certificate())
	_, err = Dial(t.Context(), config, Subscription{Topic: "a"})
	assert.EqualError(t, err, "the coordinator refused: 401 Unauthorized")

	config.Token = "secret\n"
	assert.NoError(t, s.dial(config, Subscription{Topic: "a"}).Close())
}

func TestReportsStartWhenAskedFor(t *testing.T) {
	s := newSite(t)
	c := s.dial(Config{}, Subscription{Topic: "a/#"}, Subscription{Topic: "idle"})
	s.publish("a/b", 0, 5)
	receive(t, c, 5)
	s.decide(func() {
		assert.Empty(t, s.reports)
		s.reportEvery = minReportEvery
	})
	s.await("a report", func() bool { return len(s.reports) > 0 })
	s.publish("a/b", 10, 20)
	s.await("the events in the reports", func() bool { return reported(s.reports).Received == 10 })
	s.decide(func() {
		assert.Equal(t, wire.Reception{Received: 10, Bytes: 20}, reported(s.reports))
		assert.Equal(t, []wire.Reception{{Topic: "a/#"}, {Topic: "idle"}}, s.reports[0].Subscriptions)
	})
}

func reported(reports []wire.Report) (sum wire.Reception) {
	var lost uint64
	for _, report := range reports {
		for _, reception := range report.Subscriptions {
			sum.Received, sum.Bytes = sum.Received+reception.Received, sum.Bytes+reception.Bytes
			if reception.Lost != nil {
				lost += *reception.Lost
				sum.Lost = &lost
			}
		}
	}
	return sum
}

func TestBadSettingsAreNamedBeforeAnythingIsSent(t *testing.T) {
	s := newSite(t)
	for want, config := range map[string]Config{
		"1 to 64 flows":      {Flows: 65},
		"TTL is at least 1s": {TTL: time.Millisecond},
		"check strategy":     {Active: &Checks{Strategy: "fast"}},
		"coordinator URL 1":  {Coordinators: []string{strings.Replace(s.server.URL, "//", "//me:secret@", 1)}},
		"not an https URL":   {TLS: &tls.Config{}},
		"one line":           {Token: "a\nb"},
	} {
		_, err := Dial(t.Context(), s.config(config), Subscription{Topic: "a"})
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "secret")
	}
	_, err := Dial(t.Context(), s.config(Config{}), Subscription{Topic: "a"}, Subscription{Topic: "a/#/b"})
	assert.ErrorContains(t, err, "subscriptions[1].topic")
	assert.Empty(t, s.calls)
}

func TestServerSentEvents(t *testing.T) {
	var got []string
	stream := "data: unnamed\n\n: note\r\nevent: x\r\ndata:a\r\ndata: b\r\n\r\nevent: y\ndata: c\n\nevent: x\ndata: unfinished\n"
	require.NoError(t, readEvents(strings.NewReader(stream), "x", func(data []byte) error {
		got = append(got, string(data))
		return nil
	}))
	assert.Equal(t, []string{"a\nb"}, got)
}

func FuzzReadEvents(f *testing.F) {
	f.Add("event: x\ndata: a\ndata\n\n")
	f.Fuzz(func(t *testing.T, stream string) {
		size := 0
		require.NoError(t, readEvents(strings.NewReader(stream), "x", func(data []byte) error {
			size += len(data)
			return nil
		}))
		require.LessOrEqual(t, size, len(stream))
	})
}
