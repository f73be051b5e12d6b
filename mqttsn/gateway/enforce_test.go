package gateway

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

// radio is a link on which an event with no payload takes 1,000 bits.
func radio(bandwidth float64) Link {
	return Link{Name: "radio", Bandwidth: bandwidth, Overhead: 125, Buffer: 100, Classes: 3, DefaultClass: 1}
}

func flowAt(n, class, keep int, filters ...FilterTreatment) Flow {
	return Flow{Client: port(n), Link: "radio", Treatment: Treatment{Class: class, Keep: keep}, Filters: filters}
}

func onRadio(bandwidth float64, flows ...Flow) Policy {
	return Policy{Links: []Link{radio(bandwidth)}, Flows: flows}
}

func TestSheddingIsExactAndEvenForEachTopic(t *testing.T) {
	for keep := range Levels + 1 {
		w := newWorld(t, Config{})
		d := w.client(1, 0, "#").oblige()
		for _, n := range numbers(0, 2*Levels) {
			// A new policy for each event must not restart the tickets.
			w.enforce(Policy{Flows: []Flow{{Client: port(1), Subscriber: n, Treatment: Treatment{Keep: keep}}}})
			w.emit("a", 0, "a")
			w.emit("b", 0, "b")
			d.inbox = append(d.inbox, arrival{packet: packet{Type: mqttsn.Publish, Data: []byte(".")}})
		}
		seen := strings.Join(d.events(), "")
		require.Equal(t, 2*keep, strings.Count(seen, "a"))
		require.Equal(t, 2*keep, strings.Count(seen, "b"))
		require.EqualValues(t, 4*(Levels-keep), w.Discards[route.Shed])
		if keep > 0 {
			gap := strings.Repeat(".", 5*Levels/keep/2+1)
			require.NotContains(t, strings.ReplaceAll(seen, "b", ""), gap, "keep level %d", keep)
		}
	}
}

func TestMarking(t *testing.T) {
	marks := func(marking Marking, name string, qos byte) (marks []uint8, sent uint64) {
		w := newWorld(t, Config{})
		policy := onRadio(1e9, flowAt(1, 2, 20, FilterTreatment{Filter: "less", Treatment: Treatment{Class: 2, Keep: 5}}, FilterTreatment{Filter: "more", Treatment: Treatment{Class: 2, Keep: 40}}))
		policy.Marking = marking
		w.enforce(policy)
		d := w.client(1, 1, name).oblige()
		w.emit(name, qos, numbers(0, Levels)...)
		d.send(packet{Type: mqttsn.PingReq})
		w.advance(time.Second)
		for _, a := range d.inbox {
			if a.Type == mqttsn.Publish {
				marks = append(marks, a.dscp)
			} else {
				assert.Equal(t, map[Marking]uint8{MarkClass: control}[marking], a.dscp)
			}
		}
		assert.EqualValues(t, Levels, w.stats().Links[0].Classes[2].Offered)
		slices.Sort(marks)
		return marks, w.stats().Links[0].Classes[2].Sent
	}
	tickets := func(n uint8) (list []uint8) {
		for ticket := range n {
			list = append(list, ticket+1)
		}
		return list
	}
	for _, test := range []struct {
		marking Marking
		topic   string
		qos     byte
		marks   []uint8
		sent    uint64
	}{
		{MarkClass, "a", 0, slices.Repeat([]uint8{classTwo}, 20), 20},
		{MarkClass, "a", 1, slices.Repeat([]uint8{classTwo}, Levels), Levels},
		{MarkTicket, "a", 0, tickets(Levels), 20},
		{MarkTicket, "a", 1, make([]uint8, Levels), Levels},
		{MarkTicket, "less", 0, tickets(5), 5},
		{MarkTicket, "more", 0, append(tickets(20), slices.Repeat([]uint8{20}, 20)...), 40},
		{MarkNothing, "a", 0, make([]uint8, Levels), Levels},
		{MarkNothing, "less", 0, make([]uint8, 5), 5},
	} {
		got, sent := marks(test.marking, test.topic, test.qos)
		assert.Equal(t, test.marks, got, "%+v", test)
		assert.Equal(t, test.sent, sent, "%+v", test)
	}
}

func TestEventsThatASwitchCannotTellApart(t *testing.T) {
	w := newWorld(t, Config{})
	policy := onRadio(1e9, flowAt(1, 2, 20))
	policy.Marking = MarkTicket
	w.enforce(policy)
	planned, unplanned := w.client(1, 0, "a"), w.client(2, 0, "b")

	w.emit("b", 0, "x")
	assert.NotEqualValues(t, 0, unplanned.inbox[0].dscp, "a client with no flow yet must not jump the queue")

	const fillsAFrame = 1500 - 20 - 8 - 9
	w.emit("a", 0, slices.Repeat([]string{strings.Repeat("x", fillsAFrame)}, Levels)...)
	assert.Len(t, planned.drain(), Levels)
	w.emit("a", 0, slices.Repeat([]string{strings.Repeat("x", fillsAFrame+1)}, Levels)...)
	assert.Len(t, planned.inbox, 20, "fragments pass the switch's rules by")
	for _, a := range planned.inbox {
		assert.Equal(t, classTwo, a.dscp)
	}
}

func TestControlPacketsAreNeverShedOrEvicted(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e5, flowAt(1, 0, 6)))
	d := w.client(1, 0, "flood")
	for i := range uint16(200) {
		w.emit("flood", 0, numbers(0, 100)...)
		d.send(packet{Type: mqttsn.Subscribe, MessageID: i, Topic: "other"})
		w.advance(25 * time.Millisecond)
		at := slices.IndexFunc(d.inbox, func(a arrival) bool { return a.Type == mqttsn.SubAck && a.MessageID == i })
		require.GreaterOrEqual(t, at, 0, "the answer goes ahead of a full queue")
	}
	assert.NotZero(t, w.Discards[route.LinkFull])
}

func TestRequestsAreIgnoredWhileTooManyAnswersWait(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e5))
	d := w.client(1, 0)
	for range maxPeerControls + 1 { // while the CONNACK is on the link
		d.post(packet{Type: mqttsn.PingReq})
	}
	w.advance(time.Minute)
	assert.Len(t, d.drain(), maxPeerControls)
	assert.Equal(t, counts{"flooding": 1}, w.discarded())
}

func TestReliableSubscriptionThatDoesNotFitGetsQoS0(t *testing.T) {
	w := newWorld(t, Config{})
	policy := onRadio(1e6,
		flowAt(3, 0, Levels, FilterTreatment{Filter: "a/x", Treatment: Treatment{Keep: Levels}}, FilterTreatment{Filter: "quiet", Treatment: Treatment{Keep: 9, Downgrade: true}}))
	policy.Links[0].ReliableBudget = 15_000
	policy.Topics = []Traffic{{Name: "a/x", Rate: 10}, {Name: "a/y", Rate: 10}}
	w.enforce(policy)
	first, second, planned := w.client(1, 0), w.client(2, 0), w.client(3, 0)
	assert.EqualValues(t, 0, first.subscribe("a/#", 1).QoS)
	assert.EqualValues(t, 2, first.subscribe("a/x", 2).QoS)
	assert.EqualValues(t, 2, first.subscribe("a/x", 2).QoS, "a repeat needs nothing more")
	assert.EqualValues(t, 0, second.subscribe("a/x", 1).QoS, "the budget has gone to the first")
	assert.EqualValues(t, 1, second.subscribe("quiet", 1).QoS)
	assert.EqualValues(t, 1, planned.subscribe("a/x", 1).QoS, "the plan has allowed for it")
	assert.EqualValues(t, 0, planned.subscribe("quiet", 1).QoS)
}

func TestDowngradeShedsTheReliableBacklog(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "flood", "alarm")
	w.emit("flood", 1, numbers(0, 1+Levels)...)
	w.emit("alarm", 1, "fire")
	first := d.expect(mqttsn.Publish)
	w.enforce(Policy{Flows: []Flow{{Client: port(1), Filters: []FilterTreatment{{Filter: "flood", Treatment: Treatment{Keep: 3, Downgrade: true}}}}}})
	w.settle()
	assert.Len(t, d.drain(), 3)
	d.acknowledge(first, mqttsn.Accepted)
	assert.Equal(t, []string{"fire"}, d.drain())
}

func TestNewPolicyAppliesToQueuedEvents(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(onRadio(1e5))
	d := w.client(1, 0, "flood", "alarm")
	for _, n := range numbers(100, 100+Levels) {
		w.inject("flood", 0, n)
	}
	w.inject("alarm", 0, "first")
	w.enforce(onRadio(1e5, flowAt(1, 0, Levels, FilterTreatment{Filter: "flood", Treatment: Treatment{Class: 2, Keep: 10}})))
	w.inject("alarm", 0, "second")
	w.advance(time.Second)
	seen := d.drain()
	require.Len(t, seen, 12)
	assert.Equal(t, []string{"first", "second"}, seen[:2])
	assert.True(t, slices.IsSorted(seen[2:]))
}

func TestQueueSurvivesChangesToItsLink(t *testing.T) {
	ticketed := onRadio(1e5)
	ticketed.Marking = MarkTicket
	for name, test := range map[string]struct {
		next  Policy
		takes time.Duration
	}{
		"halved": {onRadio(5e4), 1020 * time.Millisecond}, "doubled": {onRadio(2e5), 255 * time.Millisecond},
		"removed": {Policy{}, 0}, "left to a switch": {ticketed, 0},
	} {
		w := newWorld(t, Config{})
		w.enforce(onRadio(1e5))
		d := w.client(1, 0, "a")
		w.advance(time.Second)
		w.emit("a", 0, numbers(10, 61)...)
		start := w.Now
		w.enforce(test.next)
		w.advance(time.Minute)
		assert.InDelta(t, test.takes, d.inbox[50].at-start, float64(5*time.Millisecond), name)
		assert.Equal(t, numbers(10, 61), d.drain(), name)
	}
}

func TestOnlyEventsMeantToArriveAreNumbered(t *testing.T) {
	for marking, want := range map[Marking]uint16{MarkClass: 20, MarkTicket: 20, MarkNothing: 0} {
		w := newWorld(t, Config{})
		policy := onRadio(1e9, flowAt(1, 0, 20), flowAt(2, 0, 20))
		policy.Marking, policy.Links[0].Buffer = marking, 1000
		w.enforce(policy)
		checking, plain := w.client(1, 0, "a", check.Topic), w.client(2, 0, "a")
		w.emit("a", 0, numbers(0, Levels)...)
		w.advance(time.Second)
		var last uint16
		for _, a := range checking.inbox {
			if a.MessageID != 0 {
				last++
				assert.Equal(t, last, a.MessageID)
			}
		}
		assert.Equal(t, want, last, "%q", marking)
		assert.False(t, slices.ContainsFunc(plain.inbox, func(a arrival) bool { return a.MessageID != 0 }))
		assert.Len(t, w.filters, 2, "the reserved topic is not the broker's")
	}
}

func TestCheckRecoversAnEventInItsClass(t *testing.T) {
	for marking, mark := range map[Marking]uint8{MarkClass: classTwo, MarkTicket: 1} {
		w := newWorld(t, Config{})
		policy := onRadio(1e6, flowAt(1, 2, Levels))
		policy.Marking, policy.Links[0].RecoveryBudget = marking, 1e5
		w.enforce(policy)
		d := w.client(1, 0, "a", check.Topic)
		w.emit("a", 0, "0", "lost", "2")
		ask := func(request check.Request) check.Message {
			w.advance(time.Second)
			d.drain()
			d.send(packet{Type: mqttsn.Publish, Flags: flags{TopicKind: mqttsn.Short}, TopicID: checkTopicID, Data: request.Append(nil)})
			w.advance(time.Second)
			reply, err := check.Decode(d.expect(mqttsn.Publish).Data)
			require.NoError(t, err)
			return reply
		}
		reply := ask(check.Request{}).(check.Reply)
		assert.EqualValues(t, 3, reply.Last)
		ask(check.Request{Epoch: reply.Epoch, Have: 1, Missing: check.Ranges{{First: 2, Last: 2}}})
		require.Len(t, d.inbox, 1)
		assert.Equal(t, mark, d.inbox[0].dscp)
		assert.Contains(t, string(d.inbox[0].Data), "lost")
		assert.Equal(t, CheckStats{Checks: 2, Resent: 1, Lookups: 1}, w.stats().Checks)
		assert.Empty(t, w.published)
	}
}
