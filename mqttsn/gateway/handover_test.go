package gateway

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func siblings(classes ...int) Policy {
	policy := onRadio(1e5)
	for n, class := range classes {
		f := flowAt(n+1, class, Levels)
		f.Subscriber = "commander"
		policy.Flows = append(policy.Flows, f)
	}
	return policy
}

func TestHandoverHasNoGapAndNoDuplicate(t *testing.T) {
	for _, filter := range []string{"a/x", "a/#"} {
		for qos := range byte(3) {
			t.Run(fmt.Sprint(filter, " at QoS ", qos), func(t *testing.T) {
				w := newWorld(t, Config{})
				w.enforce(siblings(2, 0))
				w.retained["a/x"] = upstream.Event{Topic: "a/x", Payload: []byte("0"), Retained: true}
				old, current := w.client(1, 2, filter).oblige(), w.client(2, 0).oblige()
				w.advance(time.Second)
				old.inbox = slices.DeleteFunc(old.inbox, func(a arrival) bool { return a.Type == mqttsn.Register })
				w.emit("a/x", qos, numbers(1, 50)...)
				w.advance(100 * time.Millisecond)

				retired := siblings(2, 0)
				retired.Flows = retired.Flows[1:]
				w.enforce(retired)
				current.subscribe(filter, 2)
				current.send(packet{Type: mqttsn.Subscribe, Flags: flags{QoS: 2, Dup: true}, MessageID: current.lastMessageID, Topic: filter})
				w.emit("a/x", qos, numbers(50, 60)...)
				old.send(packet{Type: mqttsn.Disconnect})
				w.advance(time.Minute)

				before, after := old.events(), current.events()
				assert.Equal(t, numbers(0, 60), append(before, after...))
				assert.Greater(t, len(after), 30, "the queue moved")
				assert.Equal(t, counts{"duplicate": 1}, w.discarded(), "only the repeated SUBSCRIBE")
			})
		}
	}
}

func TestHandoverKeepsTheTicketSequence(t *testing.T) {
	w := newWorld(t, Config{})
	policy := siblings(0, 0)
	policy.Flows[0].Treatment.Keep, policy.Flows[1].Treatment.Keep = 6, 6
	w.enforce(policy)
	flows := []*device{w.client(1, 0), w.client(2, 0)}
	for n := range Levels {
		flows[n%2].subscribe("a", 0)
		w.emit("a", 0, "x")
	}
	w.advance(time.Second)
	assert.Len(t, append(flows[0].events(), flows[1].events()...), 6)
}

func TestHandoverIsOnlyBetweenTheFlowsOfOneSubscriber(t *testing.T) {
	w := newWorld(t, Config{})
	policy := siblings(0, 0, 0)
	policy.Flows[2].Subscriber = "medic"
	old, medic, plain := w.client(1, 0, "a/x", "a/#").oblige(), w.client(3, 0, "a/x"), w.client(4, 0, "a/x")
	w.enforce(policy) // after the clients came, as when a coordinator restarts
	current := w.client(2, 0, "a/x")
	assert.Equal(t, []Subscription{{Filter: "a/#"}}, w.AppendSessions(nil)[0].Subscriptions)
	w.emit("a/x", 0, "x")
	w.advance(time.Second)
	for _, d := range []*device{old, current, medic, plain} {
		assert.Equal(t, []string{"x"}, d.events())
	}
}
