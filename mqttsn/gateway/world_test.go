package gateway

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/topic"
	mqtt "github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

type (
	packet = mqttsn.Packet
	flags  = mqttsn.Flags
)

// world drives a core in virtual time, and plays its broker and its network.
type world struct {
	*core
	t       testing.TB
	devices map[address]*device
	// woken says that the core has asked for a collect, and collectAt is when it wanted one anyway.
	woken     bool
	collectAt time.Duration
	// lateness is added to each of the core's sleeps.
	lateness func() time.Duration

	filters   map[*subscription]bool
	retained  map[string]upstream.Event
	published []upstream.Event
	// answers are the broker's callbacks, which wait while it is stalled.
	answers          []func()
	stalled, offline bool
	publishErr       error
}

func newWorld(t testing.TB, config Config) *world {
	w := &world{t: t, devices: map[address]*device{}, filters: map[*subscription]bool{}, retained: map[string]upstream.Event{}}
	table := route.New(route.Limits{Topics: config.Limits.Topics, Streams: config.Limits.TopicIDs})
	w.core = newCore(config, table, w, time.Unix(0, 0), func() { w.woken = true })
	w.Now, w.batchLimit = time.Hour, 64
	t.Cleanup(func() {
		if !t.Failed() {
			w.verify()
		}
	})
	return w
}

type cancelFunc func()

func (cancel cancelFunc) Cancel() { cancel() }

func (w *world) subscribe(sub *subscription) share {
	w.filters[sub] = true
	w.answers = append(w.answers, func() {
		if sub.Filter == "forbidden" {
			delete(w.filters, sub)
			w.onSubscribed(sub, 0, mqtt.Errorf(mqtt.NotAuthorized, "forbidden"))
			return
		}
		w.onSubscribed(sub, 2, nil)
		for _, name := range slices.Sorted(maps.Keys(w.retained)) {
			if !sub.handedOver && topic.Covers(sub.Filter, name) {
				w.onRetained(sub, new(w.retained[name]))
			}
		}
	})
	return cancelFunc(func() { delete(w.filters, sub) })
}

func (w *world) publish(e upstream.Event, done func(error)) error {
	if w.offline {
		return upstream.ErrOffline
	}
	w.answers = append(w.answers, func() {
		if w.publishErr == nil {
			e.From = "" // few tests care
			w.published = append(w.published, e)
		}
		done(w.publishErr)
	})
	return nil
}

func (w *world) connected() bool { return !w.offline }

// inject has the broker deliver an event, and leaves it in the gateway's queues.
func (w *world) inject(name string, qos byte, payload string) {
	w.Publish(&upstream.Event{Topic: name, QoS: qos, Payload: []byte(payload)}, nil)
}

// emit has the broker deliver events, and lets the gateway act on them.
func (w *world) emit(name string, qos byte, payloads ...string) {
	for _, payload := range payloads {
		w.inject(name, qos, payload)
	}
	w.settle()
}

// settle does all that needs no time to pass, and returns when the core wants to run next.
func (w *world) settle() time.Duration {
	for rounds := 0; ; rounds++ {
		if rounds > 1e5 {
			w.t.Fatal("the gateway never comes to rest")
		}
		for len(w.answers) > 0 && !w.stalled {
			answer := w.answers[0]
			w.answers = w.answers[1:]
			answer()
		}
		next := w.Dispatch()
		if !w.woken && w.collectAt > w.Now {
			return min(next, w.collectAt)
		}
		var batch []outgoing
		w.woken = false
		batch, w.collectAt = w.collect(nil)
		for i := range batch {
			w.deviceAt(batch[i].peer.address).take(&batch[i])
		}
	}
}

func (w *world) advance(d time.Duration) {
	for end := w.Now + d; ; {
		next := w.settle()
		if w.Now >= end {
			return
		}
		if w.lateness != nil {
			next += w.lateness()
		}
		w.Now = min(next, end)
	}
}

func (w *world) enforce(p Policy) {
	w.t.Helper()
	next, err := route.Compile(p, w.Compiled)
	require.NoError(w.t, err)
	w.Apply(next)
}

func (w *world) stats() Stats {
	stats := w.Stats(Stats{})
	stats.Checks = CheckStats(w.checks.Stats())
	return stats
}

func (w *world) discarded() map[string]uint64 {
	counts := w.stats().Discards
	maps.DeleteFunc(counts, func(_ string, n uint64) bool { return n == 0 })
	return counts
}

// device is a client's socket.
type device struct {
	w *world
	path
	inbox []arrival
	// obliging has the device accept each REGISTER and acknowledge each event at once.
	obliging      bool
	lastMessageID uint16
}

type arrival struct {
	packet
	dscp uint8
	at   time.Duration
}

func port(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, 1}), uint16(n))
}

func (w *world) deviceAt(at address) *device {
	if w.devices[at] == nil {
		w.devices[at] = &device{w: w, path: path{address: at}}
	}
	return w.devices[at]
}

func (w *world) device(n int) *device { return w.deviceAt(address{remote: port(n)}) }

// client connects a clean session at a port, and subscribes it.
func (w *world) client(n int, qos mqttsn.QoS, filters ...string) *device {
	w.t.Helper()
	d := w.device(n).connect(fmt.Sprint("client", n), true)
	for _, filter := range filters {
		d.subscribe(filter, qos)
	}
	return d
}

func (d *device) oblige() *device {
	d.obliging = true
	return d
}

func (d *device) take(out *outgoing) {
	envelope, inner, err := mqttsn.Unwrap(out.appendTo(nil))
	p, decodeErr := mqttsn.Decode(inner)
	if err != nil || decodeErr != nil || string(envelope.Node) != d.node {
		d.w.t.Fatalf("the gateway sent % x", out.appendTo(nil))
	}
	d.inbox = append(d.inbox, arrival{p, out.dscp, d.w.Now})
	if answer, ok := acknowledgement(p); ok && d.obliging {
		d.post(answer)
	}
}

func acknowledgement(p packet) (packet, bool) {
	answer := packet{TopicID: p.TopicID, MessageID: p.MessageID}
	switch {
	case p.Type == mqttsn.Register:
		answer.Type = mqttsn.RegAck
	case p.Type == mqttsn.Publish && p.QoS == 1:
		answer.Type = mqttsn.PubAck
	case p.Type == mqttsn.Publish && p.QoS == 2:
		answer.Type = mqttsn.PubRec
	case p.Type == mqttsn.PubRel:
		answer.Type = mqttsn.PubComp
	case p.Type == mqttsn.PingReq:
		answer.Type = mqttsn.PingResp
	default:
		return packet{}, false
	}
	return answer, true
}

// post hands the gateway a packet, and leaves the outcome in its queues.
func (d *device) post(p packet) {
	var data []byte
	if d.node != "" {
		data, _ = mqttsn.Envelope{Node: []byte(d.node)}.AppendBinary(nil)
	}
	data, err := p.AppendBinary(data)
	if err != nil {
		d.w.t.Fatal(err)
	}
	d.w.receive(d.path, data)
}

func (d *device) send(p packet) {
	d.post(p)
	d.w.settle()
}

func (d *device) acknowledge(p packet, code mqttsn.ReturnCode) {
	answer, _ := acknowledgement(p)
	if answer.Code = code; code != mqttsn.Accepted && answer.Type != mqttsn.RegAck {
		answer.Type = mqttsn.PubAck
	}
	d.send(answer)
}

// expect takes the next packet, which must be of the given type.
func (d *device) expect(kind mqttsn.Type) packet {
	d.w.t.Helper()
	require.NotEmpty(d.w.t, d.inbox, "expected %v", kind)
	p := d.inbox[0].packet
	d.inbox = d.inbox[1:]
	require.Equal(d.w.t, kind.String(), p.Type.String())
	return p
}

// ask sends a request and waits for its answer, passing over whatever comes first.
func (d *device) ask(request packet, kind mqttsn.Type) packet {
	d.w.t.Helper()
	d.send(request)
	for range 1000 {
		if i := slices.IndexFunc(d.inbox, func(a arrival) bool { return a.Type == kind }); i >= 0 {
			p := d.inbox[i].packet
			d.inbox = slices.Delete(d.inbox, i, i+1)
			return p
		}
		d.w.advance(time.Millisecond)
	}
	require.FailNow(d.w.t, "no answer", "to %v", request.Type)
	return packet{}
}

func (d *device) connect(id string, clean bool) *device {
	d.w.t.Helper()
	request := packet{Type: mqttsn.Connect, Flags: flags{CleanSession: clean}, Duration: 1000, ClientID: id}
	require.Equal(d.w.t, mqttsn.Accepted, d.ask(request, mqttsn.ConnAck).Code)
	return d
}

func (d *device) subscribe(filter string, qos mqttsn.QoS) packet {
	d.w.t.Helper()
	d.lastMessageID++
	answer := d.ask(packet{Type: mqttsn.Subscribe, Flags: flags{QoS: qos}, MessageID: d.lastMessageID, Topic: filter}, mqttsn.SubAck)
	require.Equal(d.w.t, mqttsn.Accepted, answer.Code)
	return answer
}

func (d *device) register(name string) uint16 {
	d.w.t.Helper()
	answer := d.ask(packet{Type: mqttsn.Register, MessageID: 1, Topic: name}, mqttsn.RegAck)
	require.Equal(d.w.t, mqttsn.Accepted, answer.Code)
	return answer.TopicID
}

func (d *device) sleep(seconds uint16) {
	d.w.t.Helper()
	d.ask(packet{Type: mqttsn.Disconnect, Duration: seconds}, mqttsn.Disconnect)
}

func (d *device) wake(id string) { d.send(packet{Type: mqttsn.PingReq, ClientID: id}) }

// drain empties the inbox, and returns each event's payload and each other packet's type.
func (d *device) drain() (seen []string) {
	for _, a := range d.inbox {
		if a.Type == mqttsn.Publish {
			seen = append(seen, string(a.Data))
		} else {
			seen = append(seen, a.Type.String())
		}
	}
	d.inbox = nil
	return seen
}

// events empties the inbox, and returns the payloads of its events.
func (d *device) events() []string {
	d.inbox = slices.DeleteFunc(d.inbox, func(a arrival) bool { return a.Type != mqttsn.Publish })
	return d.drain()
}

// numbers returns the payloads "from" up to but not including "to".
func numbers(from, to int) (payloads []string) {
	for n := from; n < to; n++ {
		payloads = append(payloads, strconv.Itoa(n))
	}
	return payloads
}
