package client

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/active/check"
	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn"
	snclient "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

// losing drops the first copy of the events with these payloads.
func losing(payloads ...string) func(mqttsn.Packet, bool) bool {
	return func(packet mqttsn.Packet, _ bool) bool {
		return packet.Type == mqttsn.Publish && slices.Contains(payloads, string(packet.Data))
	}
}

func TestLostEventsAreRecoveredMarkedAndReported(t *testing.T) {
	s := newSite(t)
	s.reportEvery = minReportEvery
	registers, resends := 0, 0
	s.interpose(func(packet mqttsn.Packet, down bool) bool {
		message, _ := check.Decode(packet.Data)
		if _, ok := message.(check.Resend); ok {
			resends++
			return resends <= 2
		}
		if packet.Type == mqttsn.Register {
			registers++
			return registers == 1
		}
		return losing("0", "4", "9")(packet, down)
	})
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/#"})
	s.publish("a/b", 0, 10)
	events, payloads := receive(t, c, 10)
	assert.ElementsMatch(t, sequence(0, 10), payloads)
	for i, event := range events {
		assert.Equal(t, "a/b", event.Topic)
		assert.Equal(t, slices.Contains([]int{0, 4, 9}, payloads[i]), event.Recovered)
	}
	s.await("the losses in the reports", func() bool {
		return assert.ObjectsAreEqual(wire.Reception{Received: 7, Bytes: 7, Lost: new(uint64(3))}, reported(s.reports))
	})
	s.decide(func() { assert.Empty(t, s.gaps) })
}

func TestLatestOnlyRecoversOnlyTheNewest(t *testing.T) {
	s := newSite(t)
	var published atomic.Bool
	s.interpose(func(packet mqttsn.Packet, down bool) bool {
		if string(packet.Data) == "5" {
			published.Store(true)
		}
		// Checks wait until all is sent, or an event could be the newest when it is asked for.
		return losing("1", "3", "4", "5")(packet, down) || !down && packet.Type == mqttsn.Publish && !published.Load()
	})
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "door", LatestOnly: true})
	s.publish("door", 0, 6)
	_, payloads := receive(t, c, 3)
	assert.Equal(t, []int{0, 2, 5}, payloads)
	s.await("the rest to be superseded", func() bool { return c.Stats().Superseded == 3 })
	assert.Equal(t, uint64(1), c.Stats().Recovered)
}

func TestLatestOnlyNeverGoesBack(t *testing.T) {
	box, now := newInbox(nil), time.Now()
	box.setLatest([]Subscription{{Topic: "state/#", Delivery: plan.DeliveryLatest}, {Topic: "log"}})
	event := func(topic string, session, number uint64, age time.Duration) flow.Event {
		now = now.Add(time.Second)
		return flow.Event{Topic: topic, Session: session, Number: number, Received: now, Age: age, Recovered: age > 0}
	}
	assert.False(t, box.stale(event("state/a", 1, 5, 0)))
	assert.True(t, box.stale(event("state/a", 1, 4, 0)), "out of order")
	assert.False(t, box.stale(event("state/b", 1, 3, 0)))
	assert.False(t, box.stale(event("state/a", 2, 1, 0)), "on another flow")
	assert.True(t, box.stale(event("state/a", 1, 6, 2*time.Second)), "recovered on the old flow")
	early := event("state/c", 1, 7, 0)
	early.Presumed = true
	assert.False(t, box.stale(early))
	assert.False(t, box.stale(event("state/c", 1, 8, 2*time.Second)), "sent while the one before was on its way")
	assert.False(t, box.stale(event("log", 1, 9, 0)))
	assert.False(t, box.stale(event("log", 1, 8, 0)))
}

func TestAGatewayRestartIsAGapAndRecoveryGoesOn(t *testing.T) {
	s := newSite(t)
	drop := losing("11")
	// With its farewell lost, it is a check that finds the gateway restarted.
	farewell := true
	s.interpose(func(packet mqttsn.Packet, down bool) bool {
		if packet.Type == mqttsn.Disconnect && farewell {
			farewell = false
			return true
		}
		return drop(packet, down)
	})
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/b"})
	s.publish("a/b", 0, 10)
	receive(t, c, 10)

	s.stopGateway()
	s.startGateway(s.gateway.Addr().String())
	s.await("the gap", func() bool { return len(s.gaps) > 0 })
	s.decide(func() {
		assert.Equal(t, Gap{Topics: []string{"a/b"}, Reason: "the session with the gateway was lost"}, s.gaps[0])
	})
	s.publish("a/b", 10, 15)
	_, payloads := receive(t, c, 5)
	assert.ElementsMatch(t, sequence(10, 15), payloads)
}

func TestEventsFlowWhenChecksGetNoAnswer(t *testing.T) {
	s := newSite(t)
	s.interpose(func(packet mqttsn.Packet, down bool) bool { return !down && packet.Type == mqttsn.Publish })
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/b"})
	s.await("an unanswered check", func() bool { return c.Stats().Unanswered > 0 })
	s.publish("a/b", 0, 10)
	_, payloads := receive(t, c, 10)
	assert.Equal(t, sequence(0, 10), payloads)
}

func TestAPlainClientBesideAnActiveOneSeesNoChange(t *testing.T) {
	s := newSite(t)
	messages := make(chan snclient.Message, 100)
	plain, err := snclient.Dial(t.Context(), snclient.Config{Gateway: s.advertised, OnMessage: func(m snclient.Message) { messages <- m }})
	require.NoError(t, err)
	defer plain.Close()
	_, err = plain.Subscribe(t.Context(), "#", 0)
	require.NoError(t, err)

	s.interpose(losing("1"))
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/b"})
	s.publish("a/b", 0, 3)
	receive(t, c, 3)
	s.publish("a/b", 3, 4)
	s.await("the plain client's events", func() bool { return len(messages) >= 4 })
	for i := range 4 {
		message := <-messages
		assert.Equal(t, snclient.Message{Topic: "a/b", Payload: fmt.Append(nil, i), Received: message.Received}, message)
	}
}

func TestASlowReaderLosesNothing(t *testing.T) {
	const count = 6000
	s := newSite(t)
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/b"})
	for first := 0; first < count; first += 100 {
		s.publish("a/b", first, first+100)
	}
	s.await("the reader to fall behind", func() bool { return c.Stats().Overflowed > 0 })
	_, payloads := receive(t, c, count)
	slices.Sort(payloads)
	assert.Equal(t, sequence(0, count), payloads)
	assert.NotZero(t, c.Stats().Recovered)
}

func TestLossesAreSharedByWhatWasReceived(t *testing.T) {
	shares := func(lost uint64, received ...uint64) (shares []uint64) {
		var receptions []wire.Reception
		for _, count := range received {
			receptions = append(receptions, wire.Reception{Received: count})
		}
		shareLosses(receptions, lost)
		for _, reception := range receptions {
			shares = append(shares, *reception.Lost)
		}
		return shares
	}
	assert.Equal(t, []uint64{7, 0, 3, 0}, shares(10, 30, 0, 10, 0))
	assert.Equal(t, []uint64{2, 3}, shares(5, 0, 0))
}

func TestALinkThatLosesRepeatsAndReorders(t *testing.T) {
	s := newSite(t)
	radio := mqtttest.NewRadio(t, s.advertised)
	s.advertised = radio.Address
	c := s.dial(Config{Active: &brisk}, Subscription{Topic: "a/#"})
	s.await("the first reply", func() bool { return c.flows.all[0].flow.Stats().Numbered })
	radio.Impair(0.2)
	for first := 0; first < 1000; first += 50 {
		s.publish(fmt.Sprint("a/", first%4), first, first+50)
	}
	_, payloads := receive(t, c, 1000)
	slices.Sort(payloads)
	assert.Equal(t, sequence(0, 1000), payloads)
	assert.NotZero(t, c.Stats().Duplicates)
}
