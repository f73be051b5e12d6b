package gateway

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/internal/upstream"
)

func TestWakingClientGetsItsEventsOnceAndThenPingResp(t *testing.T) {
	for name, policy := range map[string]Policy{"unpaced": {}, "paced": {Links: []Link{radio(1e5)}}} {
		for qos, want := range [][]string{
			{"REGISTER", "0", "REGISTER", "1", "2", "PINGRESP"},
			{"REGISTER", "0", "REGISTER", "1", "2", "PINGRESP"},
			{"REGISTER", "0", "PUBREL", "REGISTER", "1", "2", "PUBREL", "PINGRESP"},
		} {
			t.Run(fmt.Sprint(name, " at QoS ", qos), func(t *testing.T) {
				w := newWorld(t, Config{})
				w.enforce(policy)
				d := w.client(1, 2, "a/#").oblige()
				d.sleep(60)
				w.emit("a/x", byte(qos), "0")
				w.emit("a/y", 0, "1")
				w.emit("a/x", byte(qos), "2")
				w.advance(time.Second)
				assert.Empty(t, d.drain())

				for _, want := range [][]string{want, {"PINGRESP"}, {"PINGRESP"}} {
					d.wake("client1")
					w.advance(time.Minute)
					assert.Equal(t, want, d.drain())
				}
			})
		}
	}
}

func TestPingRespDoesNotOvertakeTheEventsAtASwitch(t *testing.T) {
	w := newWorld(t, Config{})
	policy := onRadio(1e5, flowAt(1, 2, Levels))
	policy.Marking = MarkTicket
	w.enforce(policy)
	d := w.client(1, 0, "a")
	d.sleep(60)
	w.emit("a", 0, "x")
	d.wake("client1")
	d.wake("client1")
	assert.EqualValues(t, 1, d.inbox[1].dscp, "it takes the events' queue, with a ticket that survives")
	assert.EqualValues(t, 0, d.inbox[2].dscp)
	assert.Equal(t, []string{"x", "PINGRESP", "PINGRESP"}, d.drain())
}

func TestSleeperKeepsItsSessionOnANewPort(t *testing.T) {
	w := newWorld(t, Config{})
	w.client(1, 1, "a").sleep(60)
	w.emit("a", 1, "0")
	w.device(1).connect("newcomer", true) // a NAT gives the port to another

	woken := w.device(2).oblige()
	woken.wake("client1")
	assert.Equal(t, []string{"0", "PINGRESP"}, woken.drain())

	w.emit("a", 1, "1")
	back := w.device(3).oblige().connect("client1", false)
	w.emit("a", 1, "2")
	assert.Equal(t, numbers(1, 3), back.events())
	assert.Empty(t, w.device(1).drain())

	w.device(4).wake("nobody")
	w.device(4).wake("client1")
	assert.Equal(t, []string{"DISCONNECT", "DISCONNECT"}, w.device(4).drain(), "only a sleeper can be woken")
}

func TestSleepBufferGivesUpTheOldestAndQoS0First(t *testing.T) {
	w := newWorld(t, Config{Limits: Limits{Queue: 3}})
	d := w.client(1, 1, "a").oblige()
	d.sleep(60)
	w.emit("a", 1, "0")
	w.emit("a", 0, "1", "2", "3")
	d.wake("client1")
	assert.Equal(t, []string{"0", "2", "3"}, d.events())
	w.emit("a", 1, "4", "5", "6", "7")
	d.wake("client1")
	assert.Equal(t, []string{"5", "6", "7"}, d.events())
	assert.Equal(t, counts{"client_full": 2}, w.discarded())
}

func TestSleepHoldsWhatWasQueuedAndWakingDoesNotOverflowTheLink(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(Policy{Links: []Link{radio(1e5)}})
	d := w.client(1, 0, "a")
	w.emit("a", 0, numbers(0, 50)...)
	d.sleep(60)
	early := d.events()
	w.emit("a", 0, numbers(50, 500)...)
	w.advance(time.Second)
	assert.Empty(t, d.drain())

	d.wake("client1")
	w.emit("a", 0, "for the next waking")
	w.advance(10 * time.Second)
	assert.Equal(t, append(numbers(0, 500), "PINGRESP"), append(early, d.drain()...))
	d.wake("client1")
	w.advance(time.Second)
	assert.Equal(t, []string{"for the next waking", "PINGRESP"}, d.drain())
}

func TestUnacknowledgedEventWaitsForTheNextWaking(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 1, "a")
	d.sleep(1000)
	w.emit("a", 1, "0", "1")
	d.wake("client1")
	w.advance(5 * time.Minute)
	assert.Equal(t, slices.Repeat([]string{"0"}, maxRetries+1), d.drain())

	d.oblige().wake("client1")
	assert.Equal(t, []string{"0", "1", "PINGRESP"}, d.drain())
}

func TestSleepersShareABoundThatSparesTheRest(t *testing.T) {
	w := newWorld(t, Config{})
	names := numbers(0, 10)
	for n, name := range names {
		w.client(n, 0, name).sleep(60)
	}
	prompt := w.client(10, 1, "a").oblige()
	payload := make([]byte, 60_000)
	for range 1000 {
		for _, name := range names {
			w.Publish(&upstream.Event{Topic: name, Payload: payload}, nil)
		}
	}
	assert.InDelta(t, sched.MaxBytes, w.Bytes(), 1<<20)
	w.emit("a", 1, numbers(0, sched.MinHeld)...)
	assert.Equal(t, numbers(0, sched.MinHeld), prompt.events())
}
