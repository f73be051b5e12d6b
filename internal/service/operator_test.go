package service_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func TestTheLatestWordOnALinkWins(t *testing.T) {
	s := start(t, overloaded)
	link := func() plan.LinkPlan { return s.plan().Links[0] }
	s.do("PATCH /v1/links/radio", `{"bandwidth": "5 Mbit/s"}`)
	s.do("PATCH /v1/links/radio", `{"headroom": 0.3}`)
	s.restart(overloaded)
	require.NoError(t, s.reload(overloaded))
	assert.Equal(t, 5e6, link().Bandwidth, "the file has said nothing new")

	require.NoError(t, s.reload(strings.Replace(overloaded, "10Mbit", "20Mbit", 1)))
	assert.Equal(t, 20e6, link().Bandwidth)
	assert.Equal(t, 0.3, link().Headroom, "only the edited field lapses")

	s.restart(overloaded)
	assert.Equal(t, 10e6, link().Bandwidth, "a lapsed change does not come back")
	s.do("PATCH /v1/links/radio", `{"headroom": null}`)
	assert.Equal(t, 0.1, link().Headroom)
}

func TestPolicyAndTopicsAreKept(t *testing.T) {
	s := start(t, overloaded)
	s.post(commander)
	s.do("PATCH /v1/policy", `{"drop": "flat"}`)
	s.do("PUT /v1/topics", `{"topics": [{"name": "hall/alarm", "rate": 7, "size": 50}]}`)
	s.restart(overloaded)
	assert.Contains(t, s.do("GET /v1/status", ""), `"drop":"flat"`)
	assert.Equal(t, 7.0, s.outcome("commander", "hall/alarm").Rate)
	assert.Equal(t, 10000.0, s.outcome("commander", "hall/flood").Rate)

	s.do("DELETE /v1/topics/hall%2Falarm", "")
	assert.Equal(t, 1.0, s.outcome("commander", "hall/alarm").Rate)
}

func TestPreviewIsWhatApplyingGives(t *testing.T) {
	s := start(t, overloaded)
	s.post(commander)
	before := s.plan()
	preview := decode[plan.Plan](t, s.do("POST /v1/preview", `{"links": {"radio": {"bandwidth": "2Mbit"}}, "policy": {"drop": "linear"}}`))
	assert.Equal(t, before, s.plan())
	assert.Less(t, preview.Utility, before.Utility)

	s.do("PATCH /v1/links/radio", `{"bandwidth": "2Mbit"}`)
	s.do("PATCH /v1/policy", `{"drop": "linear"}`)
	assert.Equal(t, preview.Links, s.plan().Links)
}

func TestReloadIsRefusedWhole(t *testing.T) {
	s := start(t, overloaded)
	err := s.reload(strings.Replace(overloaded, "10Mbit", "20Mbit", 1) + "broker: {url: 'tcp://127.0.0.1:1'}")
	require.ErrorContains(t, err, "broker: changes only with a restart")
	assert.Equal(t, 10e6, s.plan().Links[0].Bandwidth)
}

func TestAnIntentOutlivesItsLink(t *testing.T) {
	s := start(t, overloaded)
	s.post(`{"subscriber": "crew", "link": "radio", "subscriptions": [{"topic": "hall/flood"}]}`)
	require.NoError(t, s.reload(strings.Replace(overloaded, "radio", "uplink", 1)))
	assert.Equal(t, "uplink", s.outcome("crew", "hall/flood").Link)
}

func TestReloadEndsTheStreamOfARevokedToken(t *testing.T) {
	s := start(t, overloaded)
	next := s.events("/v1/events")
	require.NotEmpty(t, next())
	require.NoError(t, s.reload(overloaded+"access: {tokens: [{name: ops, role: operator, token: 0123456789abcdef0123}]}"))
	for next() != "" { // the reload's own plan may still come
		continue
	}
	status, _ := s.try("GET /v1/plan", "")
	assert.Equal(t, 401, status)
}

func TestSearchPagesThroughMatches(t *testing.T) {
	s := start(t, overloaded)
	s.post(commander)
	s.post(strings.Replace(commander, "commander", "medic", 1))
	page := decode[struct {
		Total         int
		Subscriptions []plan.Outcome
	}](t, s.do("GET /v1/subscriptions?q=HALL+alarm&offset=1&limit=5", ""))
	assert.Equal(t, 2, page.Total)
	require.Len(t, page.Subscriptions, 1)
	assert.Equal(t, "medic", page.Subscriptions[0].Subscriber)
}

func TestOpenAPIListsRoutesThatExist(t *testing.T) {
	s := start(t, "{}")
	text := s.do("GET /openapi.json", "")
	document := decode[struct{ Paths map[string]map[string]any }](t, text)
	assert.Contains(t, document.Paths["/v1/links/{name}"], "patch")
	assert.Contains(t, text, `"min_success"`)
	for path, methods := range document.Paths {
		for method := range methods {
			line := strings.ToUpper(method) + " " + strings.NewReplacer("{", "", "}", "").Replace(path)
			if path != "/v1/events" { // it never ends
				status, answer := s.try(line, "")
				assert.NotContains(t, []int{405, 500}, status, line)
				assert.NotContains(t, answer, "there is no route", line)
			}
		}
	}
}
