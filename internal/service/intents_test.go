package service_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/testenv"
)

const commander = `{"subscriber": "commander", "subscriptions": [
	{"topic": "hall/alarm", "utility": {"weight": 50}}, {"topic": "hall/flood"}]}`

func TestIntentIsPlannedKeptAndWithdrawn(t *testing.T) {
	s := start(t, overloaded)
	posted := s.post(commander)
	assert.Equal(t, wire.Enforced, posted.Enforcement)
	assert.Equal(t, s.MQTTSN, posted.Gateway)
	assert.Equal(t, []wire.Flow{{Port: 20001, Topics: []string{"hall/alarm", "hall/flood"}}}, posted.Flows)
	assert.Zero(t, posted.Subscriptions[0].DropRate)
	assert.InDelta(t, 31.0/63, posted.Subscriptions[1].SuccessRate, 1e-9, "the last whole ticket under 0.9 of 1.8")

	s.restart(overloaded)
	kept := decode[wire.Assignment](t, s.do("GET /v1/intents/commander", ""))
	assert.Equal(t, posted.Flows, kept.Flows)
	assert.Equal(t, posted.Subscriptions, kept.Subscriptions)

	s.do("DELETE /v1/intents/commander", "")
	s.restart(overloaded)
	assert.Empty(t, s.plan().Subscriptions)
}

func TestBadRequestsNameTheCauseAndChangeNothing(t *testing.T) {
	s := start(t, overloaded+"subscribers: [{id: standing, address: 127.0.0.1, ports: [30000], subscriptions: [{topic: x}]}]")
	s.post(commander)
	before := s.do("GET /v1/plan", "")
	intent := func(rest string) string { return `{"subscriber": "commander", ` + rest + `}` }
	const one = `"subscriptions": [{"topic": "a"}]`
	for _, c := range []struct {
		line, body string
		status     int
		cause      string
	}{
		{"POST /v1/intents", "", 400, "JSON body"},
		{"POST /v1/intents", `{"subscriber": `, 400, "not valid JSON"},
		{"POST /v1/intents", `{` + one + `}`, 422, "subscriber: is required"},
		{"POST /v1/intents", intent(`"subscriptions": []`), 422, "subscriptions:"},
		{"POST /v1/intents", intent(`"subscriptions": [{"topic": "a/#/b"}]`), 422, "subscriptions[0].topic"},
		{"POST /v1/intents", intent(`"subscriptions": [{"topic": "a", "utility": {"weight": -1}}]`), 422, "subscriptions[0].utility.weight"},
		{"POST /v1/intents", intent(`"subscriptions": [{"topic": "a", "dedline": "1s"}]`), 422, `did you mean \"deadline\"`},
		{"POST /v1/intents", intent(`"subscriptions": [{"topic": "hall/flood", "min_success": 0.9}]`), 422, "subscriptions[0].min_success"},
		{"POST /v1/intents", intent(`"subscriptions": [{"topic": "a", "utility": {"weight": 0}}]`), 422, "weight: must be above 0"},
		{"PATCH /v1/links/radio", `{"priorities": 0}`, 422, "priorities: must be above 0"},
		{"POST /v1/intents", intent(`"ttl": "-1s", ` + one), 422, "ttl"},
		{"POST /v1/intents", intent(`"link": "wire", ` + one), 422, `link: there is no link \"wire\"`},
		{"POST /v1/intents", intent(`"ports": [30000], ` + one), 409, "ports[0]"},
		{"POST /v1/intents", `{"subscriber": "other", "ports": [20001], ` + one + `}`, 409, "ports[0]"},
		{"POST /v1/intents/commander/reports", `{"subscriptions": []}`, 422, "interval"},
		{"POST /v1/intents/nobody/renew", "", 404, "no intent"},
		{"GET /v1/intents/nobody/events", "", 404, "no intent"},
		{"DELETE /v1/intents/standing", "", 409, "configuration file"},
		{"PATCH /v1/links/radio", `{"bandwidth": 0}`, 422, "bandwidth"},
		{"PATCH /v1/links/radio", `{"bandwidth": "1Mbit", "loss": 2}`, 422, "loss"},
		{"PATCH /v1/links/radio", `{"name": "other"}`, 422, "name"},
		{"PATCH /v1/links/wire", `{}`, 404, "radio"},
		{"PATCH /v1/policy", `{"drop": "best"}`, 422, "drop"},
		{"PUT /v1/topics", `[{"name": "hall/flood", "rate": 1, "size": 1}, {"name": "a/+", "rate": 1, "size": 1}]`, 422, "topics[1].name"},
		{"POST /v1/preview", `{"links": {"radio": {"bandwidth": "fast"}}}`, 422, "bandwidth"},
		{"PUT /v1/gateways/embedded", `{"address": "127.0.0.1:1", "port": 1}`, 409, "own gateway"},
		{"PUT /v1/gateways/g", `{"address": "127.0.0.1:1", "port": 1, "links": ["wire"]}`, 404, "wire"},
		{"GET /v1/subscriptions?limit=1001", "", 422, "limit"},
		{"PUT /v1/plan", "", 405, "GET"},
		{"GET /v2/plan", "", 404, "openapi.json"},
	} {
		status, text := s.try(c.line, c.body)
		assert.Equal(t, c.status, status, "%s %s: %s", c.line, c.body, text)
		assert.Contains(t, text, c.cause)
	}
	assert.Equal(t, before, s.do("GET /v1/plan", ""))
}

func TestSubscriberNamesSurviveThePath(t *testing.T) {
	s := start(t, overloaded)
	for name, escaped := range map[string]string{"crew/1": "crew%2F1", "100%": "100%25", "é ?": "%C3%A9%20%3F", "a%2Fb": "a%252Fb"} {
		s.post(fmt.Sprintf(`{"subscriber": %q, "subscriptions": [{"topic": "a"}]}`, name))
		assert.Equal(t, name, decode[wire.Assignment](t, s.do("GET /v1/intents/"+escaped, "")).Subscriber)
	}
}

func TestFloorsPostedAtOnceCannotOverbookTheLink(t *testing.T) {
	s := start(t, overloaded)
	statuses := make([]int, 20)
	var posting sync.WaitGroup
	for i := range statuses {
		posting.Go(func() {
			statuses[i], _ = s.try("POST /v1/intents", fmt.Sprintf(`{"subscriber": "s%d", "subscriptions": [{"topic": "hall/flood", "min_success": 0.2}]}`, i))
		})
	}
	posting.Wait()
	accepted := 0
	for _, status := range statuses {
		if status == http.StatusOK {
			accepted++
		}
	}
	assert.Equal(t, 2, accepted, "each floor takes 0.37 of a budget of 0.9")
	assert.Empty(t, s.plan().Warnings)
}

func TestIntentExpiresUnlessRenewed(t *testing.T) {
	s := start(t, overloaded)
	s.post(`{"subscriber": "renewed", "ttl": "1s", "subscriptions": [{"topic": "a"}]}`)
	s.post(`{"subscriber": "forgotten", "ttl": "1500ms", "subscriptions": [{"topic": "a"}]}`)
	next := s.events("/v1/intents/forgotten/events")
	testenv.Await(t, "the intent to expire", func() bool {
		s.do("POST /v1/intents/renewed/renew", "")
		return len(s.plan().Subscriptions) == 1
	})
	s.do("GET /v1/intents/renewed", "")
	require.NotEmpty(t, next())
	assert.Empty(t, next(), "the stream ends with its intent")
	s.restart(overloaded)
	status, _ := s.try("GET /v1/intents/forgotten", "")
	assert.Equal(t, http.StatusNotFound, status)
}

func TestStreamsCarryChanges(t *testing.T) {
	s := start(t, overloaded)
	s.post(commander)
	assignments, plans := s.events("/v1/intents/commander/events"), s.events("/v1/events")
	assert.Len(t, decode[wire.Assignment](t, assignments()).Flows, 1)
	assert.Len(t, decode[coordinator.Change](t, plans()).Subscriptions, 2)

	s.post(`{"subscriber": "idle", "subscriptions": [{"topic": "hall/flood", "utility": {"weight": 0.001}}]}`)
	assert.Contains(t, plans(), `"subscriber":"idle"`)
	s.do("DELETE /v1/intents/idle", "")
	assert.Equal(t, []string{"idle"}, decode[coordinator.Change](t, plans()).Gone)

	s.do("PATCH /v1/policy", `{"flows": 2}`)
	testenv.Await(t, "a second port to be picked and announced", func() bool {
		return len(decode[wire.Assignment](t, assignments()).Flows) == 2
	})
}

// The answer to a POST may differ from the plans before and after it, which are all that a stream sees.
func TestAChangedIntentIsStreamedEvenIfItsAssignmentIsNot(t *testing.T) {
	s := start(t, overloaded)
	s.post(`{"subscriber": "steady", "ttl": "1h", "subscriptions": [{"topic": "a"}]}`)
	assignments := s.events("/v1/intents/steady/events")
	before := assignments()
	s.post(`{"subscriber": "steady", "ttl": "2h", "subscriptions": [{"topic": "a"}]}`)
	assert.JSONEq(t, before, assignments())
}
