package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	"github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/plan"
)

// With 49 bytes of headers, the alarm offers 8 kbit/s and the video 800.
const dashboardSite = `
links: [{name: radio, bandwidth: 1Mbit}]
policy: {measure: false}
topics:
  - {name: alarm, rate: 10, size: 51}
  - {name: video, rate: 100, size: 951}
subscribers:
  - id: chief
    subscriptions:
      - {topic: alarm, utility: {weight: 100}}
      - {topic: video}
`

func TestDashboard(t *testing.T) {
	browser := startChromium(t)
	for _, test := range []struct {
		name, config string
		run          func(*testing.T, *deployment, *browserTab)
	}{
		{"empty system, then live traffic", "", dashboardFollowsTraffic},
		{"what-if", dashboardSite, dashboardPreviewsThenApplies},
		{"lost connection", dashboardSite, dashboardReconnects},
		{"silent connection", dashboardSite, dashboardNoticesSilence},
		{"10,000 subscriptions", dashboardSite, dashboardPagesAndSearches},
		{"100,000 topics, by keyboard", dashboardSite, dashboardWalksALargeTree},
		{"rules", dashboardSite, dashboardEditsRules},
		{"HTML in names, on a phone", dashboardMarkupSite, dashboardKeepsTextAsText},
		{"token", dashboardSite + dashboardTokens, dashboardAsksForToken},
		{"missing switch", dashboardSwitchSite, dashboardShowsMissingSwitch},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			server := newDeployment(t, test.config).start()
			test.run(t, server, openTab(browser, t, server.url))
		})
	}
}

func dashboardFollowsTraffic(t *testing.T, server *deployment, tab *browserTab) {
	tab.do(chromedp.Navigate(server.url))
	tab.await("#matches", "No subscriptions yet")
	assert.Equal(t, "Utility – Subscribers 0 Subscriptions 0 Topics 0", tab.text("#summary"))
	assert.Regexp(t, "^default 1 Gbit/s Idle .* no classes yet", tab.text("#links"))

	server.must("PATCH /v1/links/default", `{"bandwidth": "100kbit"}`)
	plain, err := client.Dial(t.Context(), client.Config{Gateway: server.mqttsn, ClientID: "tablet"})
	require.NoError(t, err)
	defer plain.Close()
	_, err = plain.Subscribe(t.Context(), "flood", 0)
	require.NoError(t, err)
	var publishing sync.WaitGroup
	defer publishing.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	publishing.Go(func() { // three times what the link carries
		for tick := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-tick {
			_ = plain.Publish(ctx, client.Message{Topic: "flood", Payload: make([]byte, 326)}) // a failure shows as no load
		}
	})

	tab.await("#matches", `flood tablet@\S+ weight 1 sample \d [\d.]+ \d?\d\.\d% \d\d\.\d% .* Partly shed`)
	tab.await("#client-list", `tablet MQTT-SN from \S+ on default flood [\d.]+ \d\d\.\d%`)
	tab.await("#branches tbody", `^flood 1 [\d.]+ [\d.]+ \d\d\.\d% ([6-9]\d\.\d|10\d)%$`)
	tab.await(".class-keys", `Class \d\+? [1-9]`)
	tab.await(".link summary", `100 kbit/s .* Plan sheds \d`)
	tab.await(".link figcaption", `^Offered [1-9]\d\d% Carried (\d\d\.\d|1[01]\d)% Budget 99.0%`)
	tab.await(".classes tbody", `^\d [\d.]+% [\d.]+% [\d.]+% [\d.]+ m?s [\d.]+ m?s$`)
	tab.await("#health", `Connected .* 1 client Discarded .*Shed [\d.]+ \d+`)

	// A new page gets the samples from before it was opened, and the keyboard can read them.
	tab.do(chromedp.Reload())
	tab.await("#connection", "Live")
	tab.do(chromedp.Focus(chromedp.CSS(".chart")), chromedp.KeyEvent(strings.Repeat(kb.ArrowLeft, 15), chromedp.KeyModifiers(kb.ModifierShift)))
	var history struct {
		Links map[string][]struct{ Time time.Time }
	}
	require.NoError(t, json.Unmarshal([]byte(server.must("GET /v1/history", "")), &history))
	assert.Equal(t, history.Links["default"][0].Time.Local().Format(time.TimeOnly), tab.text(".link time"))
}

func dashboardPreviewsThenApplies(t *testing.T, server *deployment, tab *browserTab) {
	tab.expectRefusals("status of 422")
	tab.do(chromedp.Navigate(server.url))
	before := server.plan()
	tab.await("#matches", "video chief weight 1 sample .* ms All sent$")
	tab.press("#matches tr:last-child .fold", kb.Enter)
	tab.await("#matches .figures", "^"+regexp.QuoteMeta(before.Subscriptions[1].Reason)+" Planned to shed 0%$")

	tab.enter("[name=bandwidth]", "10 MB/s")
	tab.await("#what-if-problem", "may mean bytes")
	tab.enter("[name=bandwidth]", "404 kbit/s")
	tab.await("#comparison", "Bandwidth 1 Mbit/s 404 kbit/s .* Offered load 80.8% 200% ")
	assert.Empty(t, tab.text("#what-if-problem"))

	tab.press("[name=drop]", "n")
	tab.await("#comparison", "^$")
	tab.click("#apply") // does nothing, since the edit took the preview away
	tab.click("#preview")
	tab.await("#comparison", `Load after shedding 80.8% 200% .* ms starved Link "radio" is saturated`)
	assert.Equal(t, before, server.plan(), "a preview changes nothing")

	tab.click("#apply")
	tab.await("#what-if-outcome", `^Applied bandwidth 404 kbit/s on radio, and drop none\.$`)
	after := server.plan().Links[0]
	assert.InDelta(t, 404e3, after.Bandwidth, 0)
	assert.InDelta(t, 2, after.Load, 1e-9)
	tab.await(".link", "404 kbit/s .* Saturated .* starved")
	tab.await("#matches", "video chief .* starved")
	tab.await("#warnings", `Link "radio" is saturated`)
}

func dashboardReconnects(t *testing.T, server *deployment, tab *browserTab) {
	tab.expectRefusals("net::ERR_|status of 503")
	tab.do(chromedp.Navigate(server.url))
	tab.await("#range", "1–2 of 2")
	tab.enter("[name=headroom]", "20%")
	tab.await("#comparison", "Headroom 1.0% 20.0%")

	server.kill()
	tab.await("#connection", "Reconnecting")
	assert.Regexp(t, `does not answer\. The figures below are from \d\d:\d\d:\d\d`, tab.text("#outage"))
	assert.Contains(t, tab.text("#matches"), "alarm chief")
	tab.click("#apply")
	tab.await("#what-if-problem", "^Not known to be applied: headroom 20% on radio")

	rewriteSite(server, strings.NewReplacer("radio", "satellite", "chief", "deputy").Replace(dashboardSite))
	server.flags = []string{"--http", strings.TrimPrefix(server.url, "http://")}
	server.start()
	tab.await("#matches", "alarm deputy")
	assert.Equal(t, "Live", tab.text("#connection, #outage"))
	assert.Equal(t, "satellite", tab.text(".link h2"))

	// A headless tab is never hidden, so the page is told that it is.
	const setHidden = "Object.defineProperty(document, 'hidden', {value: %t, configurable: true}).dispatchEvent(new Event('visibilitychange'))"
	tab.value(fmt.Sprintf(setHidden, true))
	tab.await("#connection", "Paused")
	tab.value(fmt.Sprintf(setHidden, false))
	tab.await("#connection", "Live")
}

func dashboardNoticesSilence(t *testing.T, server *deployment, first *browserTab) {
	if !testenv.Long() {
		t.Skip("waits for the page's timeout; `make test-long` runs it")
	}
	relay := mqtttest.NewRelay(t, strings.TrimPrefix(server.url, "http://"))
	tab := openTab(first.ctx, t, "http://"+relay.Address)
	tab.do(chromedp.Navigate("http://" + relay.Address))
	tab.await("#range", "1–2 of 2")
	relay.Freeze(true)
	tab.await("#connection", "Reconnecting")
	relay.Freeze(false)
	tab.await("#connection", "Live")
}

func dashboardPagesAndSearches(t *testing.T, server *deployment, tab *browserTab) {
	for crew := range 10 {
		subscriptions := make([]plan.Subscription, 1000)
		for i := range subscriptions {
			subscriptions[i].Topic = fmt.Sprintf("sensor/%03d", i)
		}
		postSubscriptions(server, fmt.Sprint("crew-", crew), subscriptions)
	}
	tab.do(chromedp.Navigate(server.url))
	tab.await("#range", "^1–25 of 10,002$")
	assert.Equal(t, "25", tab.value("document.querySelectorAll('#matches tbody tr').length"))

	tab.do(chromedp.KeyEvent("/"))
	assert.Equal(t, "search", tab.value("document.activeElement.id"))
	tab.enter("#search", "crew-7 sensor/99")
	tab.await("#range", "^1–10 of 10$")
	assert.Regexp(t, `^(sensor/99\d crew-7 ?){10}$`, tab.text("#matches tbody th"))

	tab.enter("#search", "crew-3")
	tab.await("#range", "^1–25 of 1,000$")
	tab.click("#next")
	tab.click("#next")
	tab.await("#matches tbody", "^sensor/050 crew-3")

	// When the page in view ceases to exist, the last one takes its place.
	postSubscriptions(server, "crew-3", []plan.Subscription{{Topic: "alarm"}})
	tab.await("#range", "^1–1 of 1$")
	tab.do(chromedp.Reload())
	tab.await("#range", "^1–1 of 1$")
	tab.enter("#search", "nobody")
	tab.await("#matches", "No subscription matches “nobody”")
}

const dashboardMarkupSite = `
links:
  - {name: "<i>up/down</i>", bandwidth: 10kbit}
  - {name: second, bandwidth: 1Mbit, subnets: [198.18.0.0/24]}
policy: {measure: false, drop: none}
topics: [{name: "<img src=x onerror=alert(1)>", rate: 100, size: 100}]
`

func dashboardKeepsTextAsText(t *testing.T, server *deployment, tab *browserTab) {
	const markup = "<img src=x onerror=alert(1)>"
	postSubscriptions(server, "<b>bold</b>", []plan.Subscription{{Topic: markup, Deadline: plan.Duration(time.Minute)}, {Topic: strings.Repeat("W", 1000)}, {Topic: "door/\u202edesolc "}})
	server.must("PUT /v1/rules", `[{"topic": "`+strings.Repeat("W", 1000)+`"}]`)
	tab.do(chromedp.EmulateViewport(320, 640, chromedp.EmulateTouch), chromedp.Navigate(server.url))
	tab.await("#matches", regexp.QuoteMeta(markup+" <b>bold</b> on <i>up/down</i>"))
	assert.Regexp(t, ` W{36}…W{35} .* door/U\+202EdesolcU\+0020 `, tab.text("#matches"))
	tab.await("#branches", regexp.QuoteMeta(markup))
	tab.press("#matches .fold", kb.Enter)
	tab.press("#rule-list input", kb.Enter)
	tab.await("#rule-effects", "W…W")
	assert.Equal(t, "<i>up/down</i> second", tab.text(".link h2"))
	assert.Contains(t, tab.text("#warnings"), "<i>up/down</i>")
	tab.enter("[name=bandwidth]", "20kbit")
	tab.await("#comparison", "10 kbit/s 20 kbit/s .*<i>up/down</i>")
	assert.Equal(t, "0", tab.value("document.querySelectorAll('main :is(img, i, #matches b)').length"))

	const protruding = `[...document.querySelectorAll('.card, .card *, header *')].filter((e) =>
		e.checkVisibility() && e.getBoundingClientRect().right > (e.closest('.card') ?? document.body).getBoundingClientRect().right
	).map((e) => e.outerHTML.slice(0, 80))`
	const scrollsSideways = "document.documentElement.scrollWidth > document.documentElement.clientWidth"
	for _, width := range []int64{320, 414, 768, 905, 1100, 1280} {
		tab.do(chromedp.EmulateViewport(width, 640, chromedp.EmulateTouch), chromedp.Evaluate[chromedp.Void](
			"new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))", chromedp.EvalAwaitPromise))
		assert.Empty(t, tab.value(protruding), "at %d px", width)
		assert.Equal(t, "false", tab.value(scrollsSideways), "at %d px", width)
	}

	tab.click("#apply")
	tab.await("#what-if-outcome", "Applied bandwidth 20kbit on <i>up/down</i>")
}

const dashboardTokens = `
access:
  tokens:
    - {name: ops, role: operator, token: an-operator-token}
    - {name: app, role: subscriber, token: a-subscriber-token}
`

func dashboardAsksForToken(t *testing.T, server *deployment, tab *browserTab) {
	tab.expectRefusals("status of 40[13]")
	tab.do(chromedp.Navigate(server.url))
	tab.await("#sign-in", "Operator token")
	assert.Empty(t, tab.text("main, #token-problem"))
	tab.enter("#token", "a-mistyped-token")
	tab.await("#token-problem", "not one of access.tokens")
	tab.enter("#token", "a-subscriber-token")
	tab.await("#token-problem", "has the role subscriber")
	tab.enter("#token", "an-operator-token")
	tab.await("#matches", "alarm chief")

	tab.do(chromedp.Reload())
	tab.await("#matches", "alarm chief")
	assert.Equal(t, server.url+"/", tab.value("location.href"), "the token stays out of the address")

	rewriteSite(server, dashboardSite+strings.Replace(dashboardTokens, "an-operator", "the-next-operator", 1))
	require.NoError(t, server.Signal(syscall.SIGHUP))
	tab.await("#token-problem", "not one of access.tokens")
	assert.Empty(t, tab.text("main"))
	tab.enter("#token", "the-next-operator-token")
	tab.await("#connection", "Live")

	tab.click("#sign-out")
	tab.do(chromedp.WaitVisible(chromedp.CSS("#token")))
	assert.Empty(t, tab.text("main, #token-problem"))
}

const dashboardSwitchSite = `
links: [{name: radio, bandwidth: 1Mbit, switch: {dpid: "2a", port: 2}}]
enforcement: {mode: openflow, listen: "127.0.0.1:0"}
`

func dashboardShowsMissingSwitch(_ *testing.T, server *deployment, tab *browserTab) {
	tab.do(chromedp.Navigate(server.url))
	tab.await("#health", "Switch 0*2a Disconnected")
	tab.await("#warnings", "Switch 0*2a is disconnected")
	tab.await("#warnings", `(?s)The plan is not in force at switch 0*2a.*Check that it runs`)
	tab.enter("[name=bandwidth]", "2Mbit")
	tab.await("#comparison", "1 Mbit/s 2 Mbit/s")
	tab.click("#apply")
	tab.await("#what-if-outcome", "has not confirmed it yet")
}

func rewriteSite(server *deployment, config string) {
	require.NoError(server.t, os.WriteFile(server.config, []byte(config), 0o600))
}

func postSubscriptions(server *deployment, subscriber string, subscriptions []plan.Subscription) {
	server.t.Helper()
	intent, err := json.Marshal(wire.Intent{Subscriber: subscriber, Subscriptions: subscriptions})
	require.NoError(server.t, err)
	server.must("POST /v1/intents", string(intent))
}
