package e2e

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// startChromium runs a headless browser that resolves no name, until the test ends.
func startChromium(t *testing.T) context.Context {
	t.Helper()
	testenv.Need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.DisableGPU, chromedp.WindowSize(1400, 1000),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // as root it does not start otherwise
	)
	allocator, stopAllocator := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stopAllocator)
	browser, stop := chromedp.NewContext(allocator)
	t.Cleanup(stop)
	require.NoError(t, chromedp.Do(browser))
	return browser
}

// A browserTab fails its test if the page logs an error or asks another origin for anything.
type browserTab struct {
	t   *testing.T
	ctx context.Context

	mu         sync.Mutex
	complaints []string
	// refusals matches the failed requests that the test causes, which the browser logs as errors.
	refusals *regexp.Regexp
}

func openTab(browser context.Context, t *testing.T, origin string) *browserTab {
	t.Helper()
	ctx, closeTab := chromedp.NewContext(browser)
	tab := &browserTab{t: t, ctx: ctx}
	require.NoError(t, chromedp.Listen(ctx, func(event any) { tab.judge(event, origin) }))
	t.Cleanup(func() {
		closeTab()
		tab.mu.Lock()
		defer tab.mu.Unlock()
		assert.Empty(t, tab.complaints)
	})
	// Tabs run side by side, and none may lose the focus to another.
	tab.do(browserCommand(emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true}))
	return tab
}

func (tab *browserTab) judge(event any, origin string) {
	tab.mu.Lock()
	defer tab.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		if !strings.HasPrefix(e.Request.URL, origin+"/") {
			tab.complaints = append(tab.complaints, "a request for "+e.Request.URL)
		}
	case *runtime.EventExceptionThrown:
		tab.complaints = append(tab.complaints, fmt.Sprintf("%s %+v", e.ExceptionDetails.Text, e.ExceptionDetails.Exception))
	case *runtime.EventConsoleAPICalled:
		tab.complaints = append(tab.complaints, fmt.Sprint("a call of console.", e.Type))
	case *log.EventEntryAdded:
		expected := e.Entry.Source == "network" && tab.refusals != nil && tab.refusals.MatchString(e.Entry.Text)
		if !expected && (e.Entry.Level == "error" || e.Entry.Level == "warning") {
			tab.complaints = append(tab.complaints, e.Entry.Text+" "+e.Entry.URL)
		}
	}
}

func (tab *browserTab) expectRefusals(pattern string) {
	tab.mu.Lock()
	defer tab.mu.Unlock()
	tab.refusals = regexp.MustCompile(pattern)
}

func (tab *browserTab) do(steps ...chromedp.Action[chromedp.Void]) {
	tab.t.Helper()
	ctx, cancel := context.WithTimeout(tab.ctx, testenv.Patience)
	defer cancel()
	require.NoError(tab.t, chromedp.Do(ctx, steps...))
}

func (tab *browserTab) click(selector string) {
	tab.t.Helper()
	tab.do(chromedp.Click(chromedp.CSS(selector)))
}

func (tab *browserTab) press(selector, keys string) {
	tab.t.Helper()
	tab.do(chromedp.WaitVisible(chromedp.CSS(selector)), chromedp.Focus(chromedp.CSS(selector)), chromedp.KeyEvent(keys))
}

// enter puts text in place of what a field holds, and presses Enter.
func (tab *browserTab) enter(selector, text string) {
	tab.t.Helper()
	tab.press(selector, "")
	tab.do(chromedp.Evaluate[chromedp.Void]("document.activeElement.select()"),
		browserCommand(input.InsertText, input.InsertTextParams{Text: text}), chromedp.KeyEvent(kb.Enter))
}

func browserCommand[P any](command cdp.Command[P, cdp.Empty], params P) chromedp.Action[chromedp.Void] {
	return chromedp.Func(func(ctx context.Context, _ *chromedp.Target) error {
		_, err := chromedp.Call(ctx, command, params)
		return err
	})
}

// value returns what a JavaScript expression comes to, as a string.
func (tab *browserTab) value(expression string) string {
	tab.t.Helper()
	ctx, cancel := context.WithTimeout(tab.ctx, testenv.Patience)
	defer cancel()
	value, err := chromedp.Run(ctx, chromedp.Evaluate[string]("String("+expression+")"))
	require.NoError(tab.t, err)
	return value
}

// text returns what a user can read in the selected elements, with single spaces between words.
func (tab *browserTab) text(selector string) string {
	tab.t.Helper()
	const visible = `[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility()).map((e) => e.innerText).join(' ')`
	return strings.Join(strings.Fields(tab.value(fmt.Sprintf(visible, selector))), " ")
}

// await waits until the selected text matches a regular expression.
func (tab *browserTab) await(selector, pattern string) {
	tab.t.Helper()
	wanted, deadline := regexp.MustCompile(pattern), time.Now().Add(testenv.Patience)
	for text := tab.text(selector); !wanted.MatchString(text); text = tab.text(selector) {
		require.False(tab.t, time.Now().After(deadline), "%s never matched %s; it reads %q", selector, pattern, text)
		time.Sleep(20 * time.Millisecond)
	}
}
