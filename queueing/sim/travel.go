package sim

import "github.com/priodex/priodex/internal/base/ring"

// event is a publication or a copy on its way to a link.
type event struct {
	// at is when it reaches its next hop, and born when it was published.
	at, born, size         float64
	source, branch, stream int32
	leg                    leg
	hop                    uint8
}

// leg is the route that an event is on.
type leg uint8

const (
	legTopic leg = iota
	legBranch
	legSubscription
	// legTick marks the next publication of a periodic source.
	legTick
)

// fifo is a first-in-first-out queue, known by when each event in it will leave.
type fifo struct {
	departures ring.Ring[float64]
	free       float64
}

const fifoLimit = 10_000

// travel takes an event into its next hop, or on to the next leg.
func (s *simulation) travel(e event) {
	index := s.sources[e.source].topic
	topic := &s.Topics[index]
	var route []Hop
	switch e.leg {
	case legTopic:
		route = topic.Route
	case legBranch:
		route = topic.Branches[e.branch].Route
	default:
		route = s.Subscriptions[s.streams[e.stream].subscription].Route
	}
	if int(e.hop) < len(route) {
		s.cross(e, &route[e.hop])
		return
	}

	e.leg, e.hop = e.leg+1, 0
	switch {
	case e.leg > legSubscription:
		s.offer(e.stream, e.born, e.size)
	case e.stream >= 0:
		s.travel(e)
	case e.leg == legBranch:
		for b := range topic.Branches {
			e.branch = int32(b)
			s.travel(e)
		}
	case e.stream == everyStream:
		s.fanOut(e, s.branches[index][e.branch], len(topic.Branches[e.branch].Copies))
	}
}

// fanOut makes a publication's copies, in a random order.
func (s *simulation) fanOut(e event, first int32, copies int) {
	s.order = s.order[:0]
	for i := range copies {
		s.order = append(s.order, 0)
		j := s.random.IntN(i + 1)
		s.order[i], s.order[j] = s.order[j], first+int32(i)
	}
	for _, e.stream = range s.order {
		if s.streams[e.stream].routed {
			s.travel(e)
		} else {
			s.offer(e.stream, e.born, e.size)
		}
	}
}

func (s *simulation) cross(e event, hop *Hop) {
	queue := &s.queues[hop.Queue]
	for queue.departures.Len() > 0 && *queue.departures.At(0) <= s.now {
		queue.departures.Pop()
	}
	if queue.departures.Len() >= fifoLimit {
		s.lose(e)
		return
	}
	scale := e.size
	if hop.Kind != Transmit {
		scale = s.random.ExpFloat64()
	}
	if hop.Kind == ProcessPackets {
		for range s.streams[e.stream].packets - 1 {
			scale += s.random.ExpFloat64()
		}
	}
	leaves := max(s.now, queue.free) + hop.Service.Fixed + scale*hop.Service.Varying
	// Before the broker copies it, a stream's own event only samples the load that its topic brings.
	if e.stream < 0 || e.leg == legSubscription {
		queue.free = leaves
		queue.departures.Push(leaves)
	}
	if hop.Loss > 0 && s.random.Float64() < hop.Loss {
		s.lose(e)
		return
	}
	e.at, e.hop = leaves+hop.Delay, e.hop+1
	s.agenda.push(e)
}

// lose counts an event against every subscription that it would have reached.
func (s *simulation) lose(e event) {
	if e.stream >= 0 {
		s.meters.lose(s.streams[e.stream].subscription)
	}
	if e.stream != everyStream {
		return
	}
	branches := s.Topics[s.sources[e.source].topic].Branches
	if e.leg == legBranch {
		branches = branches[e.branch:][:1]
	}
	for _, branch := range branches {
		for _, c := range branch.Copies {
			s.meters.lose(int32(c.Subscription))
		}
	}
}
