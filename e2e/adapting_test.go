package e2e

import (
	"encoding/json"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

// narrowSite is a service that has been told only of its 320 kbit/s link, and a
// plain MQTT-SN client that takes every topic. Events of 151 bytes fill the link at 200 a second.
type narrowSite struct {
	*worthSite

	mu       sync.Mutex
	arrivals map[string][]stampedArrival
}

type stampedArrival struct {
	sent  time.Time
	delay time.Duration
}

func startNarrowSite(t *testing.T, drop string) *narrowSite {
	s := &narrowSite{worthSite: startSiteWith(t, "links: [{name: radio, bandwidth: 320kbit}]\npolicy: {drop: "+drop+"}"), arrivals: map[string][]stampedArrival{}}
	s.subscribe("#", 0, func(m client.Message) {
		_, sent, _ := load.ParseStamp(m.Payload)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.arrivals[m.Topic] = append(s.arrivals[m.Topic], stampedArrival{sent, m.Received.Sub(sent)})
	})
	return s
}

// publish starts Poisson traffic. Calling its result waits for the end.
func (s *narrowSite) publish(seed uint64, duration time.Duration, topics ...plan.Topic) func() load.Summary {
	publisher, err := load.Dial(s.t.Context(), load.Broker{URL: "mqtt://" + s.mqtt})
	require.NoError(s.t, err)
	var summary load.Summary
	var running sync.WaitGroup
	running.Go(func() {
		defer publisher.Close()
		summary, err = publisher.Run(s.t.Context(), load.Poisson(topics, seed), load.Options{Duration: duration, Stamp: true})
	})
	s.t.Cleanup(running.Wait)
	return func() load.Summary {
		running.Wait()
		require.NoError(s.t, err)
		return summary
	}
}

// since counts a topic's arrivals that were sent after a time, and gives their mean delay.
func (s *narrowSite) since(start time.Time, topic string) (count int, mean time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.arrivals[topic] {
		if a.sent.After(start) {
			count, mean = count+1, mean+a.delay
		}
	}
	return count, mean / time.Duration(max(1, count))
}

// trueLoad is the load that the service's plan lets through at the real rates.
func (s *narrowSite) trueLoad(rates map[string]float64) float64 {
	response, err := http.Get(s.http + "/v1/plan")
	require.NoError(s.t, err)
	defer response.Body.Close()
	var p plan.Plan
	require.NoError(s.t, json.NewDecoder(response.Body).Decode(&p))
	events := 0.0
	for topic, rate := range rates {
		for _, o := range p.Subscriptions {
			if o.Topic == topic {
				rate *= 1 - o.DropRate
			}
		}
		events += rate
	}
	return events / 200
}

func TestPlainClientGetsEveryAlarmThroughAnUndeclaredFlood(t *testing.T) {
	for _, drop := range []string{"adaptive", "optimized"} {
		t.Run(drop, func(t *testing.T) {
			t.Parallel()
			floodUndeclared(t, startNarrowSite(t, drop))
		})
	}
}

func floodUndeclared(t *testing.T, s *narrowSite) {
	start := time.Now()
	published := s.publish(1, 5*time.Second, plan.Topic{Name: "alarm", Rate: 5, Size: 50}, plan.Topic{Name: "flood", Rate: 600, Size: 151})()
	require.Equal(t, "alarm", published.Topics[0].Name)
	testenv.Await(t, "every alarm", func() bool {
		count, _ := s.since(start, "alarm")
		return count == int(published.Topics[0].Events)
	})
	for _, topic := range []string{"alarm", "flood"} {
		all, overall := s.since(start, topic)
		count, mean := s.since(start.Add(3*time.Second), topic)
		t.Logf("%s: %d events with a mean delay of %v, and %v after 3 s", topic, all, overall, mean)
		assert.Positive(t, count)
		assert.Less(t, mean, 500*time.Millisecond)
	}
	count, _ := s.since(start, "flood")
	assert.Greater(t, count, 700, "the link is used")
}

func TestTripledRateIsBackInBudgetWithinTwoSeconds(t *testing.T) {
	s := startNarrowSite(t, "optimized")
	start := time.Now()
	rates := map[string]float64{"video": 150, "status": 20}
	steady := s.publish(1, 5*time.Second, plan.Topic{Name: "video", Rate: 150, Size: 151}, plan.Topic{Name: "status", Rate: 20, Size: 151})
	testenv.Await(t, "two seconds of steady traffic", func() bool {
		count, _ := s.since(start, "video")
		return count > 300
	})
	rates["video"] *= 3
	require.Greater(t, s.trueLoad(rates), 2.0)

	tripled := time.Now()
	extra := s.publish(2, 3*time.Second, plan.Topic{Name: "video", Rate: 300, Size: 151})
	// A figure that is under a second old is a few percent off, which the headroom of 0.1 absorbs.
	testenv.Await(t, "a plan that fits", func() bool { return s.trueLoad(rates) < 0.97 })
	took := time.Since(tripled)
	steady()
	extra()
	count, mean := s.since(tripled.Add(2*time.Second), "video")
	t.Logf("back in budget after %v; the mean delay from 2 s on is %v", took, mean)
	assert.Less(t, took, 2*time.Second)
	assert.Greater(t, count, 50)
	assert.Less(t, mean, 500*time.Millisecond)
}
