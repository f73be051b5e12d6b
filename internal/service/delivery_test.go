package service_test

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/coordinator/remote"
	"github.com/priodex/priodex/internal/testenv"
	mqttsn "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/plan"
)

// assertShed publishes two rounds of tickets, and checks that exactly the planned share of them arrives.
func assertShed(t *testing.T, broker string, l *listener, flood plan.Outcome) {
	t.Helper()
	require.Positive(t, flood.DropRate)
	floods, alarms := l.count("hall/flood"), l.count("hall/alarm")
	publish(t, broker, "hall/flood", 2*gateway.Levels)
	publish(t, broker, "hall/alarm", gateway.Levels)
	planned := int(math.Round(2 * gateway.Levels * flood.SuccessRate))
	testenv.Await(t, "every alarm and the flood's share", func() bool {
		return l.count("hall/alarm")-alarms == gateway.Levels && l.count("hall/flood")-floods >= planned
	})
	assert.Equal(t, planned, l.count("hall/flood")-floods)
}

func TestAnIntentIsEnforcedOnItsPortAndMeasured(t *testing.T) {
	s := start(t, overloaded)
	l := listen(t, mqttsn.Config{Gateway: s.MQTTSN}, 0)
	// The second port is one that the plan does not need.
	a := s.post(fmt.Sprintf(`{"ports": [1, %d], %s`, l.LocalAddr().Port(), commander[1:]))
	for _, filter := range []string{"hall/alarm", "hall/flood", "beyond/the/intent"} {
		_, err := l.Subscribe(t.Context(), filter, 0)
		require.NoError(t, err)
	}
	s.outcome("", "beyond/the/intent")
	assertShed(t, s.MQTT, l, a.Subscriptions[1])

	testenv.Await(t, "the alarm's class to be measured", func() bool {
		classes := decode[coordinator.Status](t, s.do("GET /v1/status", "")).Links[0].Classes
		measured := classes[s.outcome("commander", "hall/alarm").Priority].MeasuredSuccessRate
		return measured != nil && *measured == 1
	})
	metrics := s.do("GET /metrics", "")
	assert.Contains(t, metrics, `priodex_discards_total{gateway="embedded",reason="shed"} 64`)
	assert.Contains(t, metrics, `priodex_link_offered_load_ratio{link="radio",source="predicted"} 1.8`)
	assert.NotContains(t, metrics, "hall/")
	assert.Contains(t, s.do("GET /v1/history", ""), `"radio":[{"time"`)
}

func TestAPlainWildcardIsPlannedTopicByTopic(t *testing.T) {
	s := start(t, overloaded+`rules: [{topic: "+/alarm", utility: {weight: 50}, deadline: 20ms}]`)
	l := listen(t, mqttsn.Config{Gateway: s.MQTTSN, ClientID: "sensor"}, 0, "hall/#")
	flood := s.outcome("sensor@127.0.0.1:", "hall/flood")
	assert.InDelta(t, 1.8, s.plan().Links[0].OfferedLoad, 0.001, "each event counts once")
	assert.InDelta(t, 52*math.Ln2, s.plan().MaxUtility, 1e-6, "the rule's 50, and 1 each for the flood and the rest")
	assertShed(t, s.MQTT, l, flood)

	require.NoError(t, l.Close())
	testenv.Await(t, "the client to leave the plan", func() bool { return len(s.plan().Subscriptions) == 0 })
}

func TestAClientIDStandsForAnIntentWithNoPorts(t *testing.T) {
	s := start(t, overloaded)
	a := s.post(commander)
	l := listen(t, mqttsn.Config{Gateway: s.MQTTSN, ClientID: "commander"}, 0, "hall/alarm", "hall/flood")
	testenv.Await(t, "the client's own port to be assigned", func() bool {
		return decode[wire.Assignment](t, s.do("GET /v1/intents/commander", "")).Flows[0].Port == l.LocalAddr().Port()
	})
	assert.Len(t, s.plan().Subscriptions, 2)
	assertShed(t, s.MQTT, l, a.Subscriptions[1])
}

func TestQoS1IsAFloorUntilTheLinkShrinks(t *testing.T) {
	s := start(t, overloaded)
	s.do("PATCH /v1/links/radio", `{"bandwidth": "25Mbit"}`)
	s.post(`{"subscriber": "rival", "subscriptions": [{"topic": "hall/flood", "utility": {"weight": 100}}]}`)
	l := listen(t, mqttsn.Config{Gateway: s.MQTTSN, ClientID: "careful"}, 1, "hall/alarm", "hall/flood")
	flood := s.outcome("careful@", "hall/flood")
	assert.Equal(t, 1, flood.QoS)
	assert.Zero(t, flood.DropRate)

	s.do("DELETE /v1/intents/rival", "")
	s.do("PATCH /v1/links/radio", `{"bandwidth": "10Mbit"}`)
	flood = s.outcome("careful@", "hall/flood")
	assert.Zero(t, flood.QoS)
	assertShed(t, s.MQTT, l, flood)
}

func TestAStandaloneGatewayFollowsAndOutlivesTheCoordinator(t *testing.T) {
	brokerSite, s := start(t, "{}"), start(t, overloaded)
	gw, err := gateway.Listen(gateway.Config{Address: "127.0.0.1:0", Broker: gateway.BrokerConfig{URL: brokerSite.MQTT}, Logger: quiet})
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	// The first coordinator in its list is gone.
	urls := []string{"http://" + testenv.FreeAddress(t), "http://" + s.HTTP}
	running.Go(func() { assert.NoError(t, gw.Run(ctx)) })
	running.Go(func() {
		assert.NoError(t, remote.Follow(ctx, gw, remote.Config{Coordinators: urls, Name: "mast", Links: []string{"radio"}, Logger: quiet}))
	})
	testenv.Await(t, "the gateway's broker", func() bool { return gw.Stats().BrokerConnected })

	l := listen(t, mqttsn.Config{Gateway: gw.Addr().String(), ClientID: "far"}, 0, "hall/alarm", "hall/flood")
	s.outcome("far@", "hall/flood")
	a := s.post(fmt.Sprintf(`{"ports": [%d], %s`, l.LocalAddr().Port(), commander[1:]))
	assert.Equal(t, gw.Addr().String(), a.Gateway)
	require.Equal(t, wire.Enforced, a.Enforcement, a.Detail)
	status, text := s.try("PUT /v1/gateways/rival", `{"address": "127.0.0.1:1", "port": 1, "links": ["radio"]}`)
	assert.Equal(t, http.StatusConflict, status, text)

	s.restart(overloaded) // at a new address, which the gateway does not know
	assertShed(t, brokerSite.MQTT, l, a.Subscriptions[1])
	a = decode[wire.Assignment](t, s.do("GET /v1/intents/commander", ""))
	assert.Equal(t, gw.Addr().String(), a.Gateway, "the claim is stored")
	assert.Equal(t, wire.Pending, a.Enforcement)
	assert.Contains(t, a.Detail, "mast")

	s.do("DELETE /v1/gateways/mast", "")
	assert.Equal(t, s.MQTTSN, s.post(commander).Gateway)
}

func TestOpenFlowSaysWhatIsPendingAndGivesAPlainClientOneFlow(t *testing.T) {
	s := start(t, `enforcement: {mode: openflow, listen: "127.0.0.1:0"}`+strings.Replace(overloaded, "10Mbit", `10Mbit, switch: {dpid: "1", port: 2}`, 1))
	l := listen(t, mqttsn.Config{Gateway: s.MQTTSN, ClientID: "sensor"}, 0, "hall/alarm", "hall/flood")
	flood := s.outcome("sensor@", "hall/flood")
	assert.Greater(t, flood.Priority, s.outcome("sensor@", "hall/alarm").Priority, "each topic has its own class")
	flows := decode[struct{ Flows []coordinator.FlowStatus }](t, s.do("GET /v1/flows", "")).Flows
	assert.Equal(t, []coordinator.FlowStatus{{Link: "radio", Client: l.LocalAddr(), Priority: flood.Priority}}, flows)
	assertShed(t, s.MQTT, l, flood)

	a := s.post(commander)
	assert.Len(t, a.Flows, 2)
	assert.Equal(t, wire.Pending, a.Enforcement)
	assert.Contains(t, a.Detail, "0000000000000001")
}
