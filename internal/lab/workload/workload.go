// Package workload draws building-fire scenarios as Table 2 of the PrioDeX paper describes them.
package workload

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/plan"
)

// Settings are the parts of Table 2 that its experiments vary.
type Settings struct {
	Subscribers int
	// Telemetry and Alerts are the numbers of each subscriber's subscriptions, of 140 and 60 topics.
	Telemetry, Alerts int
	// Load sizes the link: it is the offered load as a share of the bandwidth.
	Load float64
	// SizeCV is 0 for fixed sizes, and 1 for the exponential ones of the paper's simulator.
	SizeCV float64
	// Deadlines gives subscriptions deadlines of 3, 20 and 500 ms, in the proportion 2:3:5.
	Deadlines bool
	Seed      uint64
}

// Default is the table's own setting.
var Default = Settings{Subscribers: 10, Telemetry: 70, Alerts: 42, Load: 1.7, Seed: 1}

const maxSubscribers = 20_000

// bounded is an exponential distribution of some mean, cut to a range.
type bounded struct{ mean, least, most float64 }

func (b bounded) draw(random *rand.Rand, decimals int) float64 {
	value := b.least - b.mean*math.Log1p(random.Float64()*math.Expm1((b.least-b.most)/b.mean))
	return math.Round(value*math.Pow10(decimals)) / math.Pow10(decimals)
}

var kinds = [...]struct {
	prefix             string
	topics             int
	rate, size, weight bounded
}{
	{"telemetry", 140, bounded{6, 4, 7}, bounded{110, 90, 500}, bounded{2, 0.01, 2}},
	{"alert", 60, bounded{4, 3, 5}, bounded{800, 500, 1100}, bounded{1, 0.1, 4}},
}

var deadlinesMS = [...]time.Duration{3, 3, 20, 20, 20, 500, 500, 500, 500, 500}

func (s Settings) check() error {
	switch {
	case s.Subscribers < 1 || s.Subscribers > maxSubscribers:
		return fmt.Errorf("there must be 1 to %d subscribers, not %d", maxSubscribers, s.Subscribers)
	case s.Telemetry < 0 || s.Telemetry > kinds[0].topics || s.Alerts < 0 || s.Alerts > kinds[1].topics || s.Telemetry+s.Alerts == 0:
		return fmt.Errorf("a subscriber takes at least one topic, of %d telemetry and %d alert topics; %d and %d were asked for",
			kinds[0].topics, kinds[1].topics, s.Telemetry, s.Alerts)
	case !(s.Load >= 0.001 && s.Load <= 1000):
		return fmt.Errorf("the load must be from 0.001 to 1000, not %g", s.Load)
	case !(s.SizeCV >= 0 && s.SizeCV <= 10):
		return fmt.Errorf("the sizes' coefficient of variation must be from 0 to 10, not %g", s.SizeCV)
	}
	return nil
}

// Draw returns a scenario with one link of 9 classes, and 9 flows for each subscriber.
func (s Settings) Draw() (plan.State, error) {
	if err := s.check(); err != nil {
		return plan.State{}, err
	}
	random := rand.New(rand.NewPCG(s.Seed, 2))
	link := plan.Link{Name: "radio", Priorities: 9}.WithDefaults()
	state := plan.State{Policy: plan.Policy{Flows: 9}}
	for _, kind := range kinds {
		for i := range kind.topics {
			state.Topics = append(state.Topics, plan.Topic{
				Name: fmt.Sprintf("%s/%d", kind.prefix, i), Rate: kind.rate.draw(random, 4), Size: kind.size.draw(random, 0), SizeCV: s.SizeCV,
			})
		}
	}
	var bits float64
	for i := range s.Subscribers {
		subscriber := plan.Subscriber{ID: fmt.Sprintf("responder-%d", i), Link: link.Name}
		subscriber.Subscriptions = make([]plan.Subscription, 0, s.Telemetry+s.Alerts)
		topics := state.Topics
		for k, wanted := range [...]int{s.Telemetry, s.Alerts} {
			for _, t := range random.Perm(kinds[k].topics)[:wanted] {
				asked := plan.Subscription{Topic: topics[t].Name, Utility: plan.Utility{Kind: "log", Weight: kinds[k].weight.draw(random, 4)}}
				if deadline := deadlinesMS[random.IntN(len(deadlinesMS))]; s.Deadlines { // drawn anyway, so that nothing else differs
					asked.Deadline = plan.Duration(deadline * time.Millisecond)
				}
				subscriber.Subscriptions = append(subscriber.Subscriptions, asked)
				bits += 8 * topics[t].Rate * (topics[t].Size + float64(*link.Overhead))
			}
			topics = topics[kinds[k].topics:]
		}
		state.Subscribers = append(state.Subscribers, subscriber)
	}
	link.Bandwidth = plan.Bandwidth(math.Ceil(bits / s.Load))
	state.Links = []plan.Link{link}
	return state, nil
}
