package client

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestOverlappingSubscriptionsOnTwoFlowsDeliverOnce(t *testing.T) {
	s := newSite(t)
	s.flowOf["a/alarm"] = 1
	c := s.dial(Config{}, Subscription{Topic: "a/#"}, Subscription{Topic: "a/alarm"})
	s.publish("a/alarm", 0, 5)
	s.await("both copies", func() bool { return c.Stats().Received == 10 })
	s.publish("a/other", 5, 6)
	_, payloads := receive(t, c, 6)
	assert.ElementsMatch(t, sequence(0, 6), payloads)
}

func TestTheNarrowestSubscriptionKeepsAnEvent(t *testing.T) {
	flows := []map[string]Subscription{{"#": {}, "a/b/c": {}}, {"a/#": {}}, {"+/#": {}}}
	now := time.Now()
	keepers := func(name string, at time.Time) (keepers []int) {
		for i := range flows {
			var o overlap
			if o.set(flows, i, now); !o.isCopy(name, at) {
				keepers = append(keepers, i)
			}
		}
		return keepers
	}
	assert.Equal(t, []int{0}, keepers("a/b/c", now))
	assert.Equal(t, []int{1}, keepers("a/x", now))
	assert.Equal(t, []int{0, 1, 2}, keepers("a/x", now.Add(-time.Second)), "before the other flow can be relied on")
	assert.Contains(t, keepers("x", now), 2, "two equal filters do not both give way")
}
