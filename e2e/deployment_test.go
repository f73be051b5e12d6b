//go:build linux

package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
)

// deployment is a `coordinator serve` process, seen from outside.
type deployment struct {
	*testenv.Process
	t testing.TB
	// config is the file's path, and data the store's folder.
	config, data string
	// launcher, such as prlimit and its flags, starts the command.
	launcher, flags []string
	scheme, token   string
	client          *http.Client

	url, mqtt, mqttsn string
}

func newDeployment(t testing.TB, config string, flags ...string) *deployment {
	dir := t.TempDir()
	d := &deployment{
		t: t, config: filepath.Join(dir, "site.yaml"), data: filepath.Join(dir, "data"), flags: flags, scheme: "http",
		client: &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 20_000}},
	}
	t.Cleanup(func() { d.client.CloseIdleConnections() })
	require.NoError(t, os.WriteFile(d.config, []byte(cmp.Or(config, "{}")), 0o600))
	return d
}

// launch starts the process, again if it ran before, and does not wait.
func (d *deployment) launch() *deployment {
	command := slices.Concat(d.launcher, []string{
		testenv.Binary(d.t, "coordinator"), "serve", "--config", d.config, "--data", d.data,
		"--http=127.0.0.1:0", "--mqtt=127.0.0.1:0", "--mqttsn=127.0.0.1:0",
	}, d.flags)
	d.Process = testenv.Start(d.t, command[0], command[1:]...)
	return d
}

var deploymentAddresses = regexp.MustCompile(`msg=serving http=(\S+) mqtt=(\S+) mqttsn=(\S+)\s`)

func (d *deployment) start() *deployment {
	d.t.Helper()
	d.launch()
	var found []string
	testenv.Await(d.t, "the service to listen", func() bool {
		found = deploymentAddresses.FindStringSubmatch(d.Stderr.String())
		return found != nil || d.ended()
	})
	require.NotNil(d.t, found, "it did not start")
	d.url, d.mqtt, d.mqttsn = d.scheme+"://"+found[1], found[2], found[3]
	return d
}

func (d *deployment) ended() bool {
	select {
	case <-d.Exited:
		return true
	default:
		return false
	}
}

func (d *deployment) kill() {
	require.NoError(d.t, d.Kill())
	<-d.Exited
}

// refusesToStart returns the message with which the service fails.
func (d *deployment) refusesToStart() string {
	d.t.Helper()
	testenv.Await(d.t, "the service to give up", d.launch().ended)
	require.EqualError(d.t, d.Err, "exit status 1")
	return d.Stderr.String()
}

// apiAnswer has status 0, and the error as its body, when nothing was answered.
type apiAnswer struct {
	status int
	header http.Header
	body   string
}

// ask sends a request such as "GET /v1/plan". Headers are "Name: value".
func (d *deployment) ask(route, body string, headers ...string) apiAnswer {
	return d.askUntil(d.t.Context(), route, strings.NewReader(body), headers...)
}

func (d *deployment) askUntil(ctx context.Context, route string, body io.Reader, headers ...string) apiAnswer {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(ctx, method, d.url+path, body)
	if err != nil {
		return apiAnswer{body: err.Error()}
	}
	if d.token != "" {
		request.Header.Set("Authorization", "Bearer "+d.token)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Set(name, value); name == "Host" {
			request.Host = value
		}
	}
	response, err := d.client.Do(request)
	if err != nil {
		return apiAnswer{body: err.Error()}
	}
	defer response.Body.Close()
	answer := apiAnswer{status: response.StatusCode, header: response.Header}
	if response.Header.Get("Content-Type") != "text/event-stream" {
		text, _ := io.ReadAll(response.Body) // the status stands even if the process then dies
		answer.body = string(text)
	}
	return answer
}

// must is ask for a request that has to succeed.
func (d *deployment) must(route, body string) string {
	d.t.Helper()
	answer := d.ask(route, body)
	require.Equal(d.t, 2, answer.status/100, "%s: %s", route, answer.body)
	return answer.body
}

func (d *deployment) plan() (p plan.Plan) {
	d.t.Helper()
	require.NoError(d.t, json.Unmarshal([]byte(d.must("GET /v1/plan", "")), &p))
	return p
}

func (d *deployment) planned() map[string]bool {
	ids := map[string]bool{}
	for _, outcome := range d.plan().Subscriptions {
		ids[outcome.Subscriber] = true
	}
	return ids
}

func (d *deployment) numberAfter(name, text string) float64 {
	found := regexp.MustCompile(`(?m)^` + name + `\s+(\S+)`).FindStringSubmatch(text)
	require.NotNil(d.t, found, name)
	value, err := strconv.ParseFloat(found[1], 64)
	require.NoError(d.t, err)
	return value
}

// peakMB is the most memory that the process has had resident.
func (d *deployment) peakMB() float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Pid))
	require.NoError(d.t, err)
	return d.numberAfter("VmHWM:", string(status)) * 1024 / 1e6
}

// intentWith is an intent for the topics t/0, t/1 and so on.
func intentWith(id string, subscriptions int) string {
	list := make([]string, subscriptions)
	for i := range list {
		list[i] = fmt.Sprintf(`{"topic":"t/%d"}`, i)
	}
	return fmt.Sprintf(`{"subscriber":%q,"subscriptions":[%s]}`, id, strings.Join(list, ","))
}

// receipts remember which changes a service has acknowledged.
type receipts struct {
	mu   sync.Mutex
	next int
	// present is true for an intent that must be in the plan, and false for one
	// that must not. One whose last request got no answer may be either.
	present map[string]bool
	count   int
}

// write posts intents to each target, and withdraws most again, until stop is called.
func (r *receipts) write(patience time.Duration, targets ...*deployment) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var writers sync.WaitGroup
	for _, target := range targets {
		d := *target // a restart changes the original
		change := func(id, route, body string, present bool) bool {
			attempt, cancel := context.WithTimeout(context.Background(), patience)
			defer cancel()
			ok := d.askUntil(attempt, route, strings.NewReader(body)).status/100 == 2
			r.mu.Lock()
			defer r.mu.Unlock()
			if delete(r.present, id); ok {
				r.present[id] = present
				r.count++
			}
			return ok
		}
		writers.Go(func() {
			for ctx.Err() == nil {
				number := r.take()
				id := fmt.Sprint("writer-", number)
				if !change(id, "POST /v1/intents", intentWith(id, 1), true) {
					time.Sleep(20 * time.Millisecond) // a client's back-off
				} else if number%4 != 0 {
					change(id, "DELETE /v1/intents/"+id, "", false)
				}
			}
		})
	}
	return func() { cancel(); writers.Wait() }
}

func (r *receipts) take() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.next++; r.present == nil {
		r.present = map[string]bool{}
	}
	return r.next
}

func (r *receipts) acknowledged() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}

func (r *receipts) awaitMore(t testing.TB, more int) {
	t.Helper()
	goal := r.acknowledged() + more
	testenv.Await(t, "acknowledged writes", func() bool { return r.acknowledged() >= goal })
}

// verify needs the writers stopped.
func (r *receipts) verify(d *deployment) {
	d.t.Helper()
	planned := d.planned()
	for id, present := range r.present {
		if planned[id] != present {
			d.t.Fatalf("an acknowledged change was lost: %s is planned: %v", id, planned[id])
		}
	}
}
