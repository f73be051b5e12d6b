package plan

import (
	"fmt"
	"math"

	"github.com/priodex/priodex/queueing"
)

// passage is what some stages do to the events that enter them.
type passage struct {
	// share is the part that comes out.
	share float64
	// delay includes fixed, the part that never varies. It leaves out the wait in a saturated stage.
	delay     queueing.Time
	fixed     float64
	saturated bool
}

var freePassage = passage{share: 1}

func (p passage) then(next passage) passage {
	return passage{p.share * next.share, p.delay.Plus(next.delay), p.fixed + next.fixed, p.saturated || next.saturated}
}

// throughQueue is the passage through a first-in-first-out queue that is offered work.
func throughQueue(offered queueing.Work, service queueing.Service) passage {
	p := passage{offered.Served(0), queueing.Time{Mean: service.Mean(), Variance: service.Variance()}, service.Fixed, offered.Saturated()}
	if !p.saturated {
		p.delay = p.delay.Plus(queueing.Wait(queueing.Work{}, offered, queueing.Work{}))
	}
	return p
}

// exponential is the service of a stage that handles rate events a second, or takes no time when rate is 0.
func exponential(rate float64) queueing.Service {
	if rate == 0 {
		return queueing.Service{}
	}
	return queueing.Service{Varying: 1 / rate, CV: 1}
}

// wire is a path that sends bits: a link or a hop.
type wire struct {
	bandwidth     Bandwidth
	overhead, mtu int
	loss          float64
	delay         Duration
}

func (l Link) wire() wire { return wire{l.Bandwidth, *l.Overhead, l.MTU, l.Loss, l.Delay} }

func (h *Hop) wire() wire {
	w := wire{overhead: defaultOverhead, mtu: defaultMTU}
	if h != nil {
		w.bandwidth, w.loss, w.delay = h.Bandwidth, h.Loss, h.Delay
		if h.Overhead != nil {
			w.overhead = *h.Overhead
		}
	}
	return w
}

// service is the time to send an event. Its mean size decides the number of packets, each with its headers.
func (w wire) service(t *Topic) queueing.Service {
	service := queueing.Service{Packets: max(1, int(math.Ceil(t.Size/float64(w.mtu-w.overhead))))}
	if w.bandwidth > 0 {
		perByte := 8 / float64(w.bandwidth)
		service.Fixed, service.Varying, service.CV = float64(service.Packets*w.overhead)*perByte, t.Size*perByte, t.SizeCV
	}
	return service
}

// propagation is the passage after sending. An event is lost with any of its packets.
func (w wire) propagation(packets int) passage {
	p := passage{share: 1 - w.loss, delay: queueing.Time{Mean: w.delay.Seconds()}, fixed: w.delay.Seconds()}
	if packets > 1 {
		p.share = math.Pow(p.share, float64(packets))
	}
	return p
}

func (w wire) passage(offered queueing.Work, t *Topic) passage {
	service := w.service(t)
	return throughQueue(offered, service).then(w.propagation(service.Packets))
}

// upstream models the stages that a publication crosses before it is copied
// for subscribers: the publishers' hop, its own broker and, when the
// subscribers are at another, the forwarding hop and that broker (Eqs. 2 to 5, 9, 14 and 15).
type upstream struct {
	brokers []brokerLoad
	// home is each topic's broker, and wanted has a bit for each broker whose subscribers want it.
	home   []uint8
	wanted []uint64
}

type brokerLoad struct {
	Broker
	publishing, matching, forwarding queueing.Work
}

func newUpstream(n *network) *upstream {
	u := &upstream{}
	if len(n.Brokers) == 0 {
		return u
	}
	u.home, u.wanted = make([]uint8, len(n.Topics)), make([]uint64, n.size())
	for _, broker := range n.Brokers {
		u.brokers = append(u.brokers, brokerLoad{Broker: broker})
	}
	for link, receivers := range n.receivers {
		for _, r := range receivers {
			for i := range r.demands {
				u.wanted[r.demands[i].filter] |= 1 << n.brokerOfLink(link)
			}
		}
	}
	for id := n.unknown() + 1; int(id) < n.size(); id++ {
		n.eachTopic(id, func(matched filterID) { u.wanted[matched] |= u.wanted[id] })
	}
	for i := range n.Topics {
		t := &n.Topics[i]
		u.home[i] = uint8(max(0, n.brokerOf(t.Broker)))
		home := &u.brokers[u.home[i]]
		home.publishing = home.publishing.Plus(home.Publishers.wire().service(t).Work(t.Rate), 1)
	}
	// A saturated broker forwards less, which relieves the brokers that forward to it.
	const mostRounds = 30
	for range mostRounds {
		if !u.balance(n.Topics) {
			break
		}
	}
	return u
}

// balance works out the brokers' loads from what their stages let through at
// present, and reports whether the loads moved.
func (u *upstream) balance(topics []Topic) (moved bool) {
	matching, forwarding := make([]float64, len(u.brokers)), make([]queueing.Work, len(u.brokers))
	for i := range topics {
		t, at := &topics[i], int(u.home[i])
		home := &u.brokers[at]
		rate := t.Rate * home.Publishers.wire().passage(home.publishing, t).share
		matching[at] += rate
		rate *= home.matching.Served(0)
		for other := range u.brokers {
			if hop := home.Forwarding.wire(); other != at && u.wanted[i]>>other&1 != 0 {
				forwarding[at] = forwarding[at].Plus(hop.service(t).Work(rate), 1)
				matching[other] += rate * hop.passage(home.forwarding, t).share
			}
		}
	}
	differs := func(a, b queueing.Work) bool { return math.Abs(a.Load-b.Load) > 1e-9*a.Load }
	for i := range u.brokers {
		b := &u.brokers[i]
		work := exponential(b.MatchRate).Work(matching[i])
		moved = moved || differs(b.matching, work) || differs(b.forwarding, forwarding[i])
		b.matching, b.forwarding = work, forwarding[i]
	}
	return moved
}

// passage leads from the publisher of t to the end of a broker's matching.
func (u *upstream) passage(id filterID, t *Topic, broker int) passage {
	if len(u.brokers) == 0 {
		return freePassage
	}
	home, far := &u.brokers[broker], &u.brokers[broker]
	if int(id) < len(u.home) {
		home = &u.brokers[u.home[id]]
	}
	p := home.Publishers.wire().passage(home.publishing, t).then(throughQueue(home.matching, exponential(home.MatchRate)))
	if home != far {
		p = p.then(home.Forwarding.wire().passage(home.forwarding, t)).then(throughQueue(far.matching, exponential(far.MatchRate)))
	}
	return p
}

func (u *upstream) sendRate(broker int) float64 {
	if len(u.brokers) == 0 {
		return 0
	}
	return u.brokers[broker].SendRate
}

func (u *upstream) report(p *Plan) {
	for _, b := range u.brokers {
		p.addStage("the publishers' hop of broker "+quote(b.Name), b.publishing)
		p.addStage("the matching queue of broker "+quote(b.Name), b.matching)
		p.addStage("the forwarding hop of broker "+quote(b.Name), b.forwarding)
	}
}

func (p *Plan) addStage(name string, offered queueing.Work) {
	if offered.Load > 0 {
		p.Stages = append(p.Stages, Stage{name, offered.Load})
	}
	if offered.Saturated() {
		p.warn("%s is saturated at load %.2f: it passes %.0f%% of its events, and no plan can bound their delay",
			name, offered.Load, 100*offered.Served(0))
	}
}

func (p *Plan) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

func (n *network) brokerOfLink(link int) int {
	if link == len(n.Links) {
		return 0
	}
	return max(0, n.brokerOf(n.Links[outermost(n.parents, link)].Broker))
}
