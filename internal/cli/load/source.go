// Package load generates pub/sub traffic and publishes it over MQTT.
package load

import (
	"container/heap"
	"iter"
	"math"
	"math/rand/v2"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/priodex/priodex/plan"
)

// MaxSize bounds a payload, in bytes.
const MaxSize = 1 << 24

// Event is one publication.
type Event struct {
	// At counts from the start of the run.
	At    time.Duration
	Topic string
	// Payload is filled up to Size with dots.
	Payload string
	Size    int
}

// Source yields events in order of time, the same ones each time it is used.
type Source = iter.Seq[Event]

// Poisson publishes each topic at its rate, with exponential gaps.
func Poisson(topics []plan.Topic, seed uint64) Source {
	return Renewal(topics, seed, (*rand.Rand).ExpFloat64)
}

// Fixed publishes each topic at even gaps, from a random point in the first.
func Fixed(topics []plan.Topic, seed uint64) Source {
	return Renewal(topics, seed, func(*rand.Rand) float64 { return 1 })
}

// Renewal publishes each topic with gaps that are independent draws of mean 1,
// divided by its rate. Sizes follow a gamma distribution with the topic's mean
// and coefficient of variation.
func Renewal(topics []plan.Topic, seed uint64, gap func(*rand.Rand) float64) Source {
	const horizon = float64(math.MaxInt64 / time.Second)
	return func(yield func(Event) bool) {
		random := rand.New(rand.NewPCG(seed, 0))
		var pending schedule
		for _, topic := range topics {
			if topic.Rate > 0 {
				pending = append(pending, arrival{topic, firstGap(random, gap) / topic.Rate})
			}
		}
		heap.Init(&pending)
		for len(pending) > 0 && pending[0].at < horizon {
			next := &pending[0]
			at := time.Duration(next.at * float64(time.Second))
			if !yield(Event{At: at, Topic: next.Name, Size: size(next.Topic, random)}) {
				return
			}
			next.at += gap(random) / next.Rate
			heap.Fix(&pending, 0)
		}
	}
}

// firstGap is the wait seen from a random moment, so that a run has its mean
// rate from the start: a random part of a gap, where long gaps are the likelier.
func firstGap(random *rand.Rand, gap func(*rand.Rand) float64) float64 {
	const longGap = 16
	for {
		if wait := longGap * random.Float64(); wait < gap(random) {
			return wait
		}
	}
}

func size(topic plan.Topic, random *rand.Rand) int {
	bytes := topic.Size
	if shape := 1 / (topic.SizeCV * topic.SizeCV); shape > 0 && shape < 1e12 && bytes > 0 {
		bytes = distuv.Gamma{Alpha: shape, Beta: shape / bytes, Src: random}.Rand()
	}
	return int(math.Round(min(bytes, MaxSize)))
}

type arrival struct {
	plan.Topic
	at float64
}

// schedule is a heap of each topic's next arrival. It never changes in length.
type schedule []arrival

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].at < s[j].at }
func (s schedule) Swap(i, j int)      { s[i], s[j] = s[j], s[i] }
func (schedule) Push(any)             {}
func (schedule) Pop() any             { return nil }
