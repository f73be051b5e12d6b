package remote

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/policy"
)

const (
	// MaxBody bounds each half of an exchange, in bytes.
	MaxBody = 64 << 20
	// A paused coordinator accepts connections and never answers, so this is
	// how long the gateway may be late for a new leader.
	exchangeTimeout = 3 * time.Second
	retryWait       = 250 * time.Millisecond
	// maxPatience is how many times running a coordinator may be unavailable before the next is tried.
	maxPatience = 8
	// A report has the counts of at most maxCounts subscriptions, and reports together of countsPerSecond.
	maxCounts, countsPerSecond = 100_000, 5000
)

var errUnavailable = errors.New("unavailable")

// Config says which coordinators to follow, and as whom.
type Config struct {
	// Coordinators are base URLs, tried in turn.
	Coordinators []string
	Name         string
	Links        []string
	// Advertise is the host:port that subscribers are told. It defaults to the gateway's own.
	Advertise string
	Token     string
	TLS       *tls.Config
	Logger    *slog.Logger
}

// Follow keeps the gateway's policy equal to the coordinator's until ctx ends.
// While no coordinator answers, the last policy stays in force. It fails only
// for a bad Config.
func Follow(ctx context.Context, gw *gateway.Gateway, config Config) error {
	endpoints, err := config.endpoints("gateways")
	if err != nil {
		return err
	}
	f := follower{
		gateway: gw, token: config.Token,
		client:       &http.Client{Timeout: exchangeTimeout, Transport: &http.Transport{TLSClientConfig: config.TLS}},
		registration: Registration{Address: cmp.Or(config.Advertise, gw.Addr().String()), Port: gw.Addr().Port(), Links: config.Links, Shedding: true},
	}
	defer f.client.CloseIdleConnections()
	log := cmp.Or(config.Logger, slog.Default())
	following, complained := false, map[string]string{}
	for turn, patience := 0, 0; ; {
		endpoint := endpoints[turn%len(endpoints)]
		err := f.exchange(ctx, endpoint.String())
		if ctx.Err() != nil {
			return nil
		}
		if err == nil {
			if !following {
				log.Info("following the coordinator", "host", endpoint.Host)
				clear(complained)
			}
			following, patience = true, 0
			continue
		}
		if complained[endpoint.Host] != err.Error() {
			log.Warn("no plan from the coordinator; keeping the last one", "host", endpoint.Host, "error", err)
		}
		following, complained[endpoint.Host], f.sessionsSent = false, err.Error(), false
		// On 503, retry this coordinator: the next URL may be the deposed leader.
		if patience++; !errors.Is(err, errUnavailable) || patience > maxPatience {
			turn, patience = turn+1, 0
		}
		select {
		case <-ctx.Done():
		case <-time.After(retryWait):
		}
	}
}

func (c Config) endpoints(kind string) ([]*url.URL, error) {
	if c.Name == "" || len(c.Coordinators) == 0 {
		return nil, errors.New("a gateway needs a name and a coordinator's URL to follow a plan")
	}
	var endpoints []*url.URL
	for i, base := range c.Coordinators {
		parsed, err := url.Parse(base)
		if err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
			return nil, fmt.Errorf("coordinator URL %d must look like http://HOST:PORT", i+1)
		}
		endpoints = append(endpoints, parsed.JoinPath("v1", kind, url.PathEscape(c.Name)))
	}
	return endpoints, nil
}

type follower struct {
	gateway      *gateway.Gateway
	client       *http.Client
	token        string
	registration Registration
	enforcing    Stamp
	// sessionsSent says that the coordinator holds the sessions as of sessionsVersion.
	sessionsSent    bool
	sessionsVersion uint64
	nextCounts      time.Time
}

func (f *follower) exchange(ctx context.Context, endpoint string) error {
	report := Report{Registration: f.registration, Enforcing: f.enforcing, Stats: f.gateway.Stats()}
	if now := time.Now(); now.Before(f.nextCounts) {
		report.Stats.Subscriptions = nil
	} else {
		f.nextCounts = now.Add(time.Duration(len(report.Stats.Subscriptions)) * time.Second / countsPerSecond)
		report.Stats.Subscriptions = report.Stats.Subscriptions[:min(len(report.Stats.Subscriptions), maxCounts)]
	}
	if !f.sessionsSent || f.sessionsVersion != report.Stats.SubscriptionsVersion {
		report.Sessions = new(append([]policy.Session{}, f.gateway.Sessions()...))
	}
	answer, err := put[Answer](ctx, f.client, f.token, endpoint, report)
	if err != nil {
		return err
	}
	f.sessionsSent, f.sessionsVersion = !answer.NeedSessions, report.Stats.SubscriptionsVersion
	if answer.Policy == nil {
		return nil
	}
	if err := f.gateway.Apply(*answer.Policy); err != nil {
		return fmt.Errorf("applying its policy: %w", err)
	}
	f.enforcing = answer.Stamp
	return nil
}

func put[T any](ctx context.Context, client *http.Client, token, endpoint string, report any) (answer T, err error) {
	body, err := json.Marshal(report)
	if err != nil {
		return answer, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, endpoint, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	request.Header.Set("Content-Type", "application/json")
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := client.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(io.LimitReader(response.Body, MaxBody))
	if response.StatusCode != http.StatusOK {
		var problem struct{ Detail string }
		_ = decoder.Decode(&problem) // the status says enough when the body is no problem document
		if response.StatusCode == http.StatusServiceUnavailable {
			return answer, fmt.Errorf("%w: %s", errUnavailable, problem.Detail)
		}
		return answer, fmt.Errorf("%s: %s", response.Status, problem.Detail)
	}
	return answer, decoder.Decode(&answer)
}
