package replay

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// framing is what a transport adds to events on a link.
type framing struct {
	stream bool
	// headers is the bytes of each packet that are not its content, of which it holds up to room.
	headers, room int
	maxPayload    int
}

func newFraming(transport policy.Transport, link plan.Link) framing {
	link = link.WithDefaults()
	if transport == policy.MQTTSN {
		return framing{headers: *link.Overhead, room: link.MTU - *link.Overhead, maxPayload: 65_498}
	}
	// A link's overhead includes the 15 bytes of UDP and MQTT-SN, where TCP with timestamps has 32.
	headers := *link.Overhead + 32 - 15
	return framing{stream: true, headers: headers, room: max(1, link.MTU-headers), maxPayload: 1 << 20}
}

// content is an event's bytes without the packets' headers. An MQTT PUBLISH names its topic.
func (f framing) content(e *event) int {
	if !f.stream {
		return e.size
	}
	rest := 2 + len(e.topic.name) + e.size
	for left := rest; left >= 128; left >>= 7 {
		rest++
	}
	return 2 + rest
}

func (f framing) packets(content int) int { return max(1, (content+f.room-1)/f.room) }

// alone is the bytes on the link of content that shares no packet.
func (f framing) alone(content int) int { return content + f.headers*f.packets(content) }

// packed is the bytes on the link of content that waits in a backlog, from which TCP fills its segments.
func (f framing) packed(content int) float64 {
	if !f.stream {
		return float64(f.alone(content))
	}
	return float64(content) * float64(f.room+f.headers) / float64(f.room)
}

// total is about the least bytes that all a topic's events take on the link.
func (f framing) total(t *topicInfo) int {
	return int(float64(t.events) * f.packed(f.content(&event{topic: t, size: (t.bytes + t.events/2) / t.events})))
}

// wire is the path to the subscriber. It keeps order, and measures what arrives.
type wire struct {
	framing
	// hops are in the order in which they are crossed.
	hops     []hop
	random   *rand.Rand
	inFlight ring.Ring[arrival]
	// end is that of the trace, once it is known. Staleness and the use of the link are taken up to it.
	end     time.Duration
	bytes   float64
	tallies []tally // by topic
}

type hop struct {
	plan.Link
	freeAt time.Duration
}

type arrival struct {
	*event
	time time.Duration
}

// tally is what the subscriber has received of one topic.
type tally struct {
	delivered, onTime int
	delay             float64
	maxDelay          time.Duration
	// stale is the integral of staleness up to since, when newest arrived.
	stale  float64
	since  time.Duration
	newest *event
}

func newWire(path []plan.Link, f framing) *wire {
	w := &wire{framing: f, random: rand.New(rand.NewPCG(1, 1)), end: never}
	for i := len(path) - 1; i >= 0; i-- {
		w.hops = append(w.hops, hop{Link: path[i]})
	}
	return w
}

// send puts bytes on the path, and returns when the last of them arrives.
func (w *wire) send(now time.Duration, bytes float64) time.Duration {
	const longest = float64(never / 4) // so that no bandwidth is too small for the clock
	for i := range w.hops {
		h := &w.hops[i]
		h.freeAt = time.Duration(min(float64(max(h.freeAt, now))+bytes*8e9/float64(h.Bandwidth), longest))
		now = h.freeAt + min(time.Duration(h.Delay), never/16)
	}
	return now
}

// deliver has an event arrive, unless a datagram of it is lost. TCP makes its losses good.
func (w *wire) deliver(e *event, at time.Duration) {
	for _, h := range w.hops {
		if h.Loss > 0 && !w.stream && w.random.Float64() > math.Pow(1-h.Loss, float64(w.packets(e.size))) {
			return
		}
	}
	w.inFlight.Push(arrival{e, at})
}

// advance counts what has arrived by now.
func (w *wire) advance(now time.Duration) {
	for w.inFlight.Len() > 0 && w.inFlight.At(0).time <= now {
		a := w.inFlight.Pop()
		t, delay := w.tally(a.topic), a.time-a.at
		t.delivered, t.delay, t.maxDelay = t.delivered+1, t.delay+delay.Seconds(), max(t.maxDelay, delay)
		if deadline := time.Duration(a.topic.worth.Deadline); deadline == 0 || delay <= deadline {
			t.onTime++
		}
		t.age(a.topic, min(a.time, w.end))
		t.newest = a.event
	}
}

func (w *wire) tally(of *topicInfo) *tally {
	for len(w.tallies) <= of.index {
		w.tallies = append(w.tallies, tally{})
	}
	return &w.tallies[of.index]
}

// age adds the time up to now in which the subscriber's value was out of date, weighted by for how long.
func (t *tally) age(of *topicInfo, now time.Duration) {
	outdated := of.first
	if t.newest != nil {
		outdated = t.newest.next
	}
	if outdated < now {
		from, to := max(0, t.since-outdated).Seconds(), (now - outdated).Seconds()
		t.stale += (to*to - from*from) / 2
	}
	t.since = now
}

// firstComeQueue is Mosquitto's default for the events that wait for one client.
const firstComeQueue = 1000

// firstCome is a broker that sends events in the order in which they came, and drops those that find its queue full.
type firstCome struct {
	*wire
	// waiting holds the times at which the queued events will have left.
	waiting ring.Ring[time.Duration]
}

func (f *firstCome) publish(e *event) {
	f.advance(e.at)
	for f.waiting.Len() > 0 && *f.waiting.At(0) <= e.at {
		f.waiting.Pop()
	}
	if f.waiting.Len() >= firstComeQueue || e.size > f.maxPayload {
		return
	}
	content := f.content(e)
	bytes := float64(f.alone(content))
	if f.waiting.Len() > 0 {
		bytes = f.packed(content)
	}
	f.deliver(e, f.send(e.at, bytes))
	f.waiting.Push(f.hops[len(f.hops)-1].freeAt)
}

func (f *firstCome) finish(end time.Duration) {
	f.end = end
	f.advance(never)
}
