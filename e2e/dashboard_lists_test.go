package e2e

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

func dashboardWalksALargeTree(t *testing.T, server *deployment, tab *browserTab) {
	for part := range 5 {
		topics := make([]plan.Topic, 20_000)
		for i := range topics {
			topics[i] = plan.Topic{Name: fmt.Sprintf("m/%05d", part*len(topics)+i), Rate: 1}
		}
		topics[7].Rate = float64(2 + part)
		body, err := json.Marshal(topics)
		require.NoError(t, err)
		server.must("PUT /v1/topics", string(body))
	}
	tab.do(chromedp.EmulateViewport(360, 640), chromedp.Navigate(server.url))
	tab.await("#branches tbody", `^alarm 1 .* m/ 100,000 .* video 1 `)
	focused := func() string { return tab.value("document.activeElement.innerText") }

	tab.press("#branches .fold", kb.Enter)
	tab.await("#branches tbody", `m/ 100,000 .* 00000 1 .* 00009 1 .* Show more \(99,990 more\) video`)
	assert.Equal(t, "m/", focused())
	tab.do(chromedp.KeyEvent(kb.Tab + kb.Enter))
	tab.await("#branches tbody", `00039 1 .* Show more \(99,960 more\)`)
	assert.Contains(t, focused(), "Show more", "the focus follows its button")
	assert.Equal(t, "false", tab.value("document.documentElement.scrollWidth > document.documentElement.clientWidth"))

	tab.do(chromedp.EmulateViewport(1400, 1000))
	tab.press("#branches th:nth-child(3) button", kb.Enter)
	tab.await("#branches tbody", `^m/ 100,000 100,015 0 – 0% 80007 1 6 0 – 0% 60007 `)
	assert.Equal(t, "Planned events/s", tab.text("#branches [aria-sort=descending]"))
}

func dashboardEditsRules(t *testing.T, server *deployment, tab *browserTab) {
	tab.expectRefusals("status of 422")
	const kept = `{"topic":"#","utility":{"kind":"linear","weight":2}}`
	server.must("PUT /v1/rules", "["+kept+"]")
	plain, err := client.Dial(t.Context(), client.Config{Gateway: server.mqttsn, ClientID: "tablet"})
	require.NoError(t, err)
	defer plain.Close()
	_, err = plain.Subscribe(t.Context(), "#", 0)
	require.NoError(t, err)
	tab.do(chromedp.Navigate(server.url))
	tab.await("#matches", `video tablet@\S+ weight 2`)
	tab.await("#rule-list", "Topic filter")

	// The new rule's first field has the focus, and Tab leads through the others.
	tab.press("#add-rule", kb.Enter)
	tab.do(chromedp.KeyEvent("video" + kb.Tab + "3" + kb.Tab + "5" + kb.Tab + "l" + kb.Tab + "10" + kb.Enter))
	tab.await("#rules-problem", `^Rule 1, deadline: .*unit is missing`)
	tab.enter("#rule-list [name=deadline]", "5s")
	tab.await("#rule-effects", `video 100 – \d+\.\d% # 10 [\d.]+% 100% Under no rule 0 – –`)
	assert.JSONEq(t, `{"rules": [`+kept+`]}`, server.must("GET /v1/rules", ""), "a preview changes nothing")

	tab.press("#apply-rules", kb.Enter)
	tab.await("#rules-outcome", `^Applied\.$`)
	assert.JSONEq(t, `{"rules": [{"topic": "video", "utility": {"weight": 3}, "deadline": "5s", "delivery": "latest", "max_rate": 10}, `+kept+`]}`,
		server.must("GET /v1/rules", ""))
	tab.await("#matches", `video tablet@\S+ weight 3 latest · within 5s`)

	tab.press("#rule-list .remove", kb.Enter)
	tab.press("#rule-list input", kb.Enter)
	tab.await("#rule-effects", "# 110")
	server.must("PUT /v1/rules", "[]")
	tab.press("#apply-rules", kb.Enter)
	tab.await("#rules-problem", "somebody else has changed the rules")
	tab.press("#reset-rules", kb.Enter)
	tab.await("#no-rules", "There are no rules")
}
