package sim_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/queueing"
	"github.com/priodex/priodex/queueing/sim"
)

// oneLink has a topic for each rate, each in the next class, on a link that sends one event a second.
func oneLink(rates ...float64) sim.Network {
	network := sim.Network{Links: []sim.Link{{Classes: len(rates), Buffer: 1000}}}
	for i, rate := range rates {
		copies := []sim.Copy{{Subscription: i, Service: queueing.Service{Varying: 1}}}
		network.Topics = append(network.Topics, sim.Topic{Rate: rate, Branches: []sim.Branch{{Copies: copies}}})
		network.Subscriptions = append(network.Subscriptions, sim.Subscription{Class: i, Keep: 1})
	}
	return network
}

func Example() {
	network := sim.Network{
		Links:         []sim.Link{{Classes: 1, Buffer: 100}},
		Subscriptions: []sim.Subscription{{Keep: 0.5}},
		Topics: []sim.Topic{{Rate: 1000, Branches: []sim.Branch{
			{Copies: []sim.Copy{{Subscription: 0, Service: queueing.Service{Fixed: 0.001}}}},
		}}},
	}
	result, err := sim.Run(context.Background(), network, 200_000, 1)
	if err != nil {
		log.Fatal(err)
	}
	stats := result.Subscriptions[0]
	fmt.Printf("%.0f%% delivered in %.1f ms\n", 100*stats.Success.Mean, 1000*stats.Delay.Mean)
	// Output: 50% delivered in 1.5 ms
}

func run(t *testing.T, network sim.Network, events, seed uint64) []sim.Stats {
	result, err := sim.Run(t.Context(), network, events, seed)
	require.NoError(t, err)
	return result.Subscriptions
}

func TestMM1QuantilesAndIntervals(t *testing.T) {
	network := oneLink(0.5)
	network.Topics[0].SizeCV, network.Subscriptions[0].Deadline = 1, 3
	stats := run(t, network, 300_000, 1)[0]
	assert.InEpsilon(t, 2*math.Ln2, stats.P50, 0.03)
	assert.InEpsilon(t, 2*math.Log(100), stats.P99, 0.03)
	assert.InDelta(t, 1-math.Exp(-1.5), stats.OnTime, 0.01)
	assert.InDelta(t, 0.5, stats.Load, 0.01)

	covered := 0
	for seed := range uint64(200) {
		if delay := run(t, network, 5000, seed)[0].Delay; math.Abs(delay.Mean-2) <= delay.Error {
			covered++
		}
	}
	assert.InDelta(t, 188, covered, 10, "about 95% of the intervals hold the true mean")
}

func TestFiniteBufferLosesWhatMM1KDoes(t *testing.T) {
	network := oneLink(0.9)
	network.Topics[0].SizeCV, network.Links[0].Buffer = 1, 4
	assert.InDelta(t, 1-0.1*math.Pow(0.9, 5)/(1-math.Pow(0.9, 6)), run(t, network, 200_000, 1)[0].Success.Mean, 0.005)
}

func TestFullBufferEvictsTheLowestClass(t *testing.T) {
	stats := run(t, oneLink(0.6, 0.8, 0.5), 200_000, 1)
	assert.InDelta(t, 1, stats[0].Success.Mean, 0)
	assert.InDelta(t, 0.5, stats[1].Success.Mean, 0.02)
	assert.Zero(t, stats[2].Success.Mean)
	assert.True(t, math.IsNaN(stats[2].Delay.Mean))
}

func TestPeriodicEventsWithTicketsNeverWait(t *testing.T) {
	network := oneLink(1.5)
	network.Topics[0].Periodic, network.Subscriptions[0].Keep, network.Tickets = true, 20.0/63, 63
	stats := run(t, network, 63_000, 1)[0]
	assert.InDelta(t, 20.0/63, stats.Success.Mean, 1e-4)
	assert.InDelta(t, 1, stats.P99, 1e-6)

	network.Tickets = 0
	assert.Greater(t, run(t, network, 63_000, 1)[0].P99, 1.3)
}

func TestMemoryDoesNotGrowWithTheRun(t *testing.T) {
	network := oneLink(0.6, 0.8)
	network.Queues, network.Topics[1].Route = 1, []sim.Hop{{Service: queueing.Service{Fixed: 10}}} // saturated, as the link is
	network.Topics[0].Rate, network.Batched = 1.2, true
	allocated := func(events uint64) float64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		run(t, network, events, 1)
		runtime.ReadMemStats(&after)
		return float64(after.TotalAlloc - before.TotalAlloc)
	}
	assert.InEpsilon(t, allocated(100_000), allocated(500_000), 0.1)
}
