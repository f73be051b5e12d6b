package mqtt_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestAMemberThatStopsKeepsOnlyWhatItWasSent(t *testing.T) {
	s := plain(t)
	slow := packet.Connect{Version: packet.V5, CleanStart: true, Properties: packet.Properties{ReceiveMaximum: 1}}
	stuck, healthy, publisher := s.connect(slow), s.connect(slow), s.client()
	stuck.Subscribe("$share/g/jobs", 1)
	healthy.Subscribe("$share/g/jobs", 1)
	for i := range 40 {
		publisher.Publish(event("jobs", 1, fmt.Sprint(i)))
	}
	first := mqtttest.Next[*packet.Publish](stuck)
	stuck.Send(&packet.Disconnect{})
	got := texts(healthy.Receive(39))
	assert.NotContains(t, got, "jobs="+string(first.Payload))
	assert.Empty(t, healthy.Drain())
}

func TestAMemberThatReturnsGetsWhatWaitedForItsGroup(t *testing.T) {
	s := plain(t)
	s.away("one", "$share/g/jobs", 1)
	s.away("two", "$share/g/jobs", 1)
	var want []string
	for i, publisher := 0, s.client(); i < 6; i++ {
		publisher.Publish(event("jobs", 1, fmt.Sprint(i)))
		want = append(want, fmt.Sprint("jobs=", i))
	}
	assert.ElementsMatch(t, want, texts(s.connect(mqtttest.Kept("one")).Receive(6)))
	assert.Empty(t, s.connect(mqtttest.Kept("two")).Drain())
}
