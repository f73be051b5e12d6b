package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
)

const (
	dialTimeout   = 3 * time.Second
	answerTimeout = 10 * time.Second
	// busyPatience is how long a post waits for coordinators that are busy or electing a leader.
	busyPatience = 30 * time.Second
	maxAnswer    = 64 << 20
	maxDetail    = 4096
)

// coordinator speaks to whichever of several coordinators answers, and stays with it.
type coordinator struct {
	bases []string
	token string
	http  *http.Client

	mu      sync.Mutex
	current int
	// favoured ends when another becomes the current one, and with it any stream from the old.
	favoured context.Context
	unfavour context.CancelFunc
}

func newCoordinator(config Config) (*coordinator, error) {
	c := &coordinator{token: strings.TrimSpace(config.Token)}
	for i, base := range config.Coordinators {
		if !strings.Contains(base, "://") {
			base = "http://" + base
		}
		parsed, err := url.Parse(base)
		if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Hostname() == "" ||
			parsed.User != nil || strings.ContainsAny(base, "?#") {
			return nil, fmt.Errorf("coordinator URL %d must look like http://host:8080 or https://host, with no password or query", i+1)
		}
		if config.TLS != nil && parsed.Scheme != "https" {
			return nil, fmt.Errorf("TLS is configured, but %s is not an https URL", base)
		}
		c.bases = append(c.bases, strings.TrimRight(base, "/"))
	}
	if len(c.bases) == 0 {
		c.bases = []string{"http://127.0.0.1:8080"}
	}
	if strings.ContainsFunc(c.token, unicode.IsControl) {
		return nil, errors.New("the token must be one line of text")
	}
	dialer := &net.Dialer{Timeout: dialTimeout}
	if config.Address.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: config.Address.AsSlice(), Zone: config.Address.Zone()}
	}
	c.http = &http.Client{
		// No proxy: the coordinator knows a subscriber by the address that it calls from.
		Transport: &http.Transport{DialContext: dialer.DialContext, TLSClientConfig: config.TLS.Clone(),
			TLSHandshakeTimeout: answerTimeout, ResponseHeaderTimeout: answerTimeout, IdleConnTimeout: time.Minute},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	c.favoured, c.unfavour = context.WithCancel(context.Background())
	return c, nil
}

// open returns the body of the first success, and a context that ends when its coordinator is given up.
func (c *coordinator) open(ctx context.Context, method, path string, body []byte) (io.ReadCloser, context.Context, error) {
	c.mu.Lock()
	first := c.current
	c.mu.Unlock()
	var failures []error
	for turn := range c.bases {
		index := (first + turn) % len(c.bases)
		answer, err := c.send(ctx, method, c.bases[index]+path, body)
		if err == nil || isFinal(err) {
			return answer, c.favour(index), err
		}
		if failures = append(failures, err); ctx.Err() != nil {
			// The next call must not spend its time on the same silent one.
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				c.favour((index + 1) % len(c.bases))
			}
			break
		}
	}
	return nil, nil, errors.Join(failures...)
}

func (c *coordinator) favour(index int) context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if index != c.current {
		c.unfavour()
		c.current = index
		c.favoured, c.unfavour = context.WithCancel(context.Background())
	}
	return c.favoured
}

func (c *coordinator) send(ctx context.Context, method, target string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the coordinator: %w", err)
	}
	if response.StatusCode/100 == 2 {
		return response.Body, nil
	}
	defer response.Body.Close()
	return nil, refusal(response)
}

// refusal reads an RFC 9457 problem document, or makes do with the status.
func refusal(response *http.Response) *RefusedError {
	var problem struct{ Detail string }
	_ = json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&problem)
	detail := cmp.Or(problem.Detail, response.Status)
	detail = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, detail[:min(len(detail), maxDetail)])
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16)
	return &RefusedError{Status: response.StatusCode, Detail: detail, retryAfter: time.Duration(seconds) * time.Second}
}

// call sends and receives JSON. Either document may be nil.
func (c *coordinator) call(ctx context.Context, method, path string, in, out any) error {
	var body []byte
	if in != nil {
		var err error
		if body, err = json.Marshal(in); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(len(c.bases)+1)*answerTimeout)
	defer cancel()
	answer, _, err := c.open(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer answer.Close()
	if out != nil {
		if err := json.NewDecoder(io.LimitReader(answer, maxAnswer)).Decode(out); err != nil {
			return fmt.Errorf("the answer to %s %s is not a coordinator's: %w", method, path, err)
		}
	}
	return nil
}

// callPatiently is call, repeated while a coordinator says to come back later.
func (c *coordinator) callPatiently(ctx context.Context, method, path string, in, out any) error {
	for deadline := time.Now().Add(busyPatience); ; {
		err := c.call(ctx, method, path, in, out)
		wait := retryAfter(err)
		if wait == 0 || time.Until(deadline) < wait || !pause(ctx, wait) {
			return err
		}
	}
}

// isFinal reports whether another coordinator, or a later try, would give the same answer.
func isFinal(err error) bool {
	refused, ok := errors.AsType[*RefusedError](err)
	return ok && refused.Status < http.StatusInternalServerError && refused.Status != http.StatusTooManyRequests
}

func hasStatus(err error, status int) bool {
	refused, ok := errors.AsType[*RefusedError](err)
	return ok && refused.Status == status
}

func retryAfter(err error) time.Duration {
	if refused, ok := errors.AsType[*RefusedError](err); ok {
		return refused.retryAfter
	}
	return 0
}

// pause waits for a span and up to half as long again, so that clients which
// failed together do not return together. It reports whether ctx still runs.
func pause(ctx context.Context, span time.Duration) bool {
	select {
	case <-time.After(span + rand.N(span/2+1)):
		return true
	case <-ctx.Done():
		return false
	}
}
