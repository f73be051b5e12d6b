package sim

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/priodex/priodex/internal/base/ring"
)

// MaxEvents bounds a run, so that its histograms cannot overflow.
const MaxEvents = 4_000_000_000

// Run simulates about the given number of events, after a twentieth as many to
// warm up. A publication counts once for each copy. Events are counted when
// their fate is known, so a starved class gets no credit for what is still queued.
func Run(ctx context.Context, network Network, events, seed uint64) (*Result, error) {
	if events < batches || events > MaxEvents {
		return nil, fmt.Errorf("a run has from %d to %d events, not %d", batches, uint64(MaxEvents), events)
	}
	s := newSimulation(network, seed)
	var start float64
	for batch := uint64(0); batch <= batches && len(s.sources) > 0; batch++ {
		for end := events * (batch + 1) / batches; s.published < end; {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if s.runUntil(min(end, s.published+1<<16)); s.scheduled != nil && s.now > longestRun {
				return nil, errTooLong
			}
		}
		for i := range s.links {
			s.advance(&s.links[i])
		}
		if batch == 0 {
			start = s.now
		}
		s.meters.endBatch(batch > 0)
	}
	return s.meters.result(s.now - start), nil
}

type simulation struct {
	Network
	random *rand.Rand
	now    float64
	// published counts the events so far.
	published uint64

	sources     []source
	poisson     chooser
	nextPoisson float64
	// agenda holds the periodic sources' next events, and the events that are crossing a hop.
	agenda agenda

	streams []stream
	// branches gives, by topic and branch, the first of its streams.
	branches [][]int32
	order    []int32
	stride   int32
	queues   []fifo
	links    []link
	meters   *meters
	// scheduled, if set, takes the place of links.
	scheduled *scheduled
}

// source publishes a topic: for everybody, for one stream alone, or only to load the stages.
type source struct {
	topic, branch, stream int32
	events                int32
	sizeCV                float64
	// direct is set when no stage comes before the link.
	direct bool
}

// The values of source.stream that are not an index.
const (
	everyStream = -1
	noStream    = -2
)

// stream is a Copy, with what its events need close at hand.
type stream struct {
	fixed, varying, loss, keep float64
	subscription, link         int32
	packets, ticket            int32
	class                      uint8
	routed                     bool
	// limited is set where a rate limit holds it to its kept share, so that none need be shed.
	limited bool
}

func newSimulation(network Network, seed uint64) *simulation {
	s := &simulation{
		Network: network, random: rand.New(rand.NewPCG(seed, 0x5eed)), stride: stride(network.Tickets),
		queues: make([]fifo, network.Queues), branches: make([][]int32, len(network.Topics)), meters: newMeters(network),
	}
	for _, l := range network.Links {
		s.links = append(s.links, link{Link: l, classes: make([]ring.Ring[waiting], l.Classes)})
	}
	var rates []float64
	for t, topic := range network.Topics {
		for _, src := range s.addStreams(t) {
			if topic.Rate <= 0 {
				break
			}
			if topic.Periodic {
				s.agenda.push(event{at: s.random.Float64() / topic.Rate, source: int32(len(s.sources)), leg: legTick})
				rates = append(rates, 0)
			} else {
				rates = append(rates, topic.Rate)
			}
			s.sources = append(s.sources, src)
		}
	}
	if network.needsScheduler() {
		s.scheduled = newScheduled(s)
	}
	s.poisson = newChooser(rates)
	s.nextPoisson = s.random.ExpFloat64() / s.poisson.total
	return s
}

// addStreams adds the streams of a topic, and returns the sources that feed them.
func (s *simulation) addStreams(t int) (sources []source) {
	topic := &s.Topics[t]
	whole := source{topic: int32(t), stream: everyStream, sizeCV: topic.SizeCV}
	staged := len(topic.Route) > 0
	for b, branch := range topic.Branches {
		s.branches[t] = append(s.branches[t], int32(len(s.streams)))
		staged = staged || len(branch.Route) > 0
		for _, c := range branch.Copies {
			to := &s.Subscriptions[c.Subscription]
			sources = append(sources, source{int32(t), int32(b), int32(len(s.streams)), 1, topic.SizeCV, len(topic.Route)+len(branch.Route) == 0})
			s.streams = append(s.streams, stream{
				fixed: c.Service.Fixed, varying: c.Service.Varying, loss: c.Loss, keep: to.Keep,
				subscription: int32(c.Subscription), link: int32(to.Link), class: uint8(to.Class), routed: len(to.Route) > 0,
				limited: to.MaxRate > 0 && to.Keep > 0 && topic.Rate > to.MaxRate,
				packets: int32(max(1, c.Service.Packets)), ticket: s.random.Int32N(int32(max(1, s.Tickets))),
			})
		}
	}
	whole.events = int32(max(1, len(sources)))
	switch {
	case s.Batched && (staged || len(sources) > 0):
		return []source{whole}
	case staged:
		whole.stream, whole.events = noStream, 1
		return append(sources, whole)
	}
	return sources
}

// stride returns a step that visits every ticket in a well-spread order: 40 for 63 tickets.
func stride(tickets int) int32 {
	for step := max(1, int(0.635*float64(tickets))); ; step++ {
		a, b := step, max(1, tickets)
		for b > 0 {
			a, b = b, a%b
		}
		if a == 1 {
			return int32(step)
		}
	}
}

func (s *simulation) runUntil(published uint64) {
	for s.published < published {
		if len(s.agenda) == 0 || s.nextPoisson < s.agenda[0].at {
			s.now = s.nextPoisson
			s.nextPoisson += s.random.ExpFloat64() / s.poisson.total
			s.publish(s.poisson.choose(s.random))
			continue
		}
		e := s.agenda.pop()
		if s.now = e.at; e.leg != legTick {
			s.travel(e)
			continue
		}
		e.at += 1 / s.Topics[s.sources[e.source].topic].Rate
		s.agenda.push(e)
		s.publish(e.source)
	}
}

func (s *simulation) publish(index int32) {
	src := &s.sources[index]
	s.published += uint64(src.events)
	size := s.drawSize(src.sizeCV)
	if src.direct && !s.streams[src.stream].routed {
		s.offer(src.stream, s.now, size)
		return
	}
	s.travel(event{born: s.now, size: size, source: index, branch: src.branch, stream: src.stream})
}

// drawSize returns a payload's size as a multiple of the mean.
func (s *simulation) drawSize(cv float64) float64 {
	switch {
	case cv < 1e-6:
		return 1
	case cv == 1:
		return s.random.ExpFloat64()
	}
	shape := math.Pow(cv, -2)
	return distuv.Gamma{Alpha: shape, Beta: shape, Src: s.random}.Rand()
}
