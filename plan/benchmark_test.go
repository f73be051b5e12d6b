package plan_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/lab/workload"
	"github.com/priodex/priodex/plan"
)

// crowd is a Table 2 workload at load 1.7 in which each subscriber has a number of subscriptions.
func crowd(t testing.TB, subscribers, each int) plan.State {
	settings := workload.Default
	settings.Subscribers, settings.Alerts, settings.Telemetry, settings.Deadlines = subscribers, each*3/8, each-each*3/8, true
	state, err := settings.Draw()
	require.NoError(t, err)
	return state
}

// irregular makes a crowd as awkward as a live one can be: a tenth as many
// topics as subscriptions, varying sizes, wildcards, other curves and any deadline.
func irregular(state *plan.State) {
	random := rand.New(rand.NewPCG(1, 1))
	each := len(state.Subscribers[0].Subscriptions)
	rooms := len(state.Subscribers) * each / 100
	state.Topics = nil
	for i := range 10 * rooms {
		state.Topics = append(state.Topics, plan.Topic{Name: fmt.Sprintf("room/%d/%d", i/10, i%10), Rate: 8 * random.Float64(), Size: 600 * random.Float64(), SizeCV: random.Float64()})
	}
	for _, subscriber := range state.Subscribers {
		first := random.IntN(rooms)
		for i := range subscriber.Subscriptions {
			asked := &subscriber.Subscriptions[i]
			asked.Topic = fmt.Sprintf("room/%d/%d", (first+i)%rooms, random.IntN(10))
			asked.Deadline = plan.Duration(time.Millisecond + time.Duration(random.ExpFloat64()*1e8))
			switch i % 10 {
			case 0:
				asked.Topic = fmt.Sprintf("room/%d/#", (first+i)%rooms)
			case 1:
				asked.Utility.Kind, asked.Utility.Alpha = "alpha-fair", 2
			}
		}
	}
}

func BenchmarkCompute(b *testing.B) {
	variants := []struct {
		name   string
		change func(*plan.State)
	}{
		{"greedy", func(s *plan.State) { s.Policy.Priority = plan.PriorityGreedy }},
		{"cluster", func(s *plan.State) { s.Policy.Priority = plan.PriorityCluster }},
		{"cluster-alone", func(s *plan.State) { s.Policy.Priority, s.Policy.Flows = plan.PriorityCluster, 0 }},
		{"deadline", func(*plan.State) {}},
		{"deadline-auto", func(s *plan.State) { s.Links[0].Headroom.Auto, s.Policy.Arrivals = true, plan.ArrivalsBatched }},
		{"adaptive", func(s *plan.State) { s.Policy = plan.Policy{Drop: plan.DropAdaptive, Arrivals: plan.ArrivalsBatched} }},
		{"adaptive-irregular", func(s *plan.State) {
			s.Policy = plan.Policy{Drop: plan.DropAdaptive, Arrivals: plan.ArrivalsBatched}
			irregular(s)
		}},
		{"irregular", func(s *plan.State) {
			s.Links[0].Headroom.Auto, s.Policy.Arrivals, s.Policy.Flows = true, plan.ArrivalsBatched, 0
			irregular(s)
		}},
	}
	for _, size := range []struct{ subscribers, each int }{{1000, 7}, {10_000, 10}, {10_000, 100}} {
		for _, variant := range variants {
			b.Run(fmt.Sprintf("%d/%s", size.subscribers*size.each, variant.name), func(b *testing.B) {
				state := crowd(b, size.subscribers, size.each)
				state.Policy.Flows = 7
				variant.change(&state)
				b.ReportAllocs()
				for b.Loop() {
					_, err := plan.Compute(state, plan.Options{Levels: 63})
					require.NoError(b, err)
				}
			})
		}
	}
}

// BenchmarkWildcards plans subscribers that each take all of 100,000 unlike topics.
func BenchmarkWildcards(b *testing.B) {
	for _, subscribers := range []int{1, 1000} {
		for _, delivery := range []plan.Delivery{plan.DeliverySample, plan.DeliveryLatest} {
			b.Run(fmt.Sprintf("%d/%s", subscribers, delivery), func(b *testing.B) {
				d, state := dice{Rand: rand.New(rand.NewPCG(1, 1))}, adaptive()
				for i := range 100_000 {
					state.Topics = append(state.Topics, plan.Topic{Name: fmt.Sprint("t/", i), Rate: d.number(0.01, 100), Size: d.number(20, 1000)})
				}
				for i := range subscribers {
					asked := delivered(worth("#", d.number(1, 100)), delivery)
					state.Subscribers = append(state.Subscribers, plan.Subscriber{ID: fmt.Sprint(i), Subscriptions: []plan.Subscription{asked}})
				}
				for b.Loop() {
					compute(b, state)
				}
			})
		}
	}
}

// BenchmarkSimulate reports the time for each event. The bytes for each run are the same at any length.
func BenchmarkSimulate(b *testing.B) {
	for _, variant := range []struct {
		name   string
		change func(*plan.State)
	}{
		{"independent", func(*plan.State) {}},
		{"batched", func(s *plan.State) { s.Policy.Arrivals = plan.ArrivalsBatched }},
		{"every-stage", func(s *plan.State) {
			s.Brokers = []plan.Broker{{Name: "edge", MatchRate: 2000, SendRate: 2000, Publishers: &plan.Hop{Bandwidth: 1e7}}}
			s.Links[0].LookupRate = 20_000
		}},
	} {
		for _, events := range []uint64{1e6, 1e7} {
			b.Run(fmt.Sprintf("%s/%d", variant.name, events), func(b *testing.B) {
				state := scenario(b, "fire.json")
				variant.change(&state)
				b.ReportAllocs()
				for b.Loop() {
					simulate(b, state, events)
				}
				b.ReportMetric(float64(events)*float64(b.N)/b.Elapsed().Seconds()/1e6, "Mevents/s")
			})
		}
	}
}
