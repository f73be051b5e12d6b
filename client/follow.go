package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 5 * time.Second
	// activeReportEvery is for an active client that the coordinator has not asked to report.
	activeReportEvery = 5 * time.Second
	minReportEvery    = 50 * time.Millisecond
)

func (c *Client) path(rest string) string { return "/v1/intents/" + url.PathEscape(c.config.ID) + rest }

// renew keeps the intent alive, with time for several tries before it would expire.
func (c *Client) renew() {
	usual := c.config.TTL / 4
	for wait, failing := usual, false; pause(c.running, wait); {
		err := c.restore(true)
		switch {
		case c.running.Err() != nil:
		case err != nil && !failing:
			c.config.Logger.Warn("cannot renew the intent; receiving goes on", "error", err)
		case err == nil && failing:
			c.config.Logger.Info("renewed the intent again")
		}
		if wait, failing = usual, err != nil; failing {
			wait = max(min(usual, lastRetry)/2, retryAfter(err))
		}
	}
}

// restore posts the intent again, unless a renewal shows that the coordinator has it.
func (c *Client) restore(mayRenew bool) error {
	return c.whilePosting(c.running, func() error {
		if c.subscriptions == nil {
			return nil
		}
		if mayRenew && !c.inDoubt {
			ctx, cancel := context.WithTimeout(c.running, max(c.config.TTL/4, dialTimeout))
			defer cancel()
			if err := c.coordinator.call(ctx, http.MethodPost, c.path("/renew"), nil, nil); !hasStatus(err, http.StatusNotFound) {
				return err
			}
		}
		_, err := c.post(c.running, c.subscriptions)
		return err
	})
}

// follow takes the assignments that the coordinator streams.
func (c *Client) follow() {
	for wait := firstRetry; ; {
		started := time.Now()
		err := c.stream()
		if hasStatus(err, http.StatusNotFound) {
			err = c.restore(false)
		}
		c.config.Logger.Debug("the stream of assignments ended", "error", err)
		if time.Since(started) > lastRetry {
			wait = firstRetry
		}
		if !pause(c.running, max(wait, retryAfter(err))) {
			return
		}
		wait = min(2*wait, lastRetry)
	}
}

func (c *Client) stream() error {
	ctx, cancel := context.WithCancel(c.running)
	defer cancel()
	body, favoured, err := c.coordinator.open(ctx, http.MethodGet, c.path("/events"), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	defer context.AfterFunc(favoured, cancel)()
	return readEvents(body, "assignment", func(data []byte) error {
		var assignment wire.Assignment
		if err := json.Unmarshal(data, &assignment); err != nil {
			return err
		}
		return c.whilePosting(ctx, func() error {
			// One that does not fit is of an intent that Update has replaced, and its successor follows.
			if _, err := c.flows.assign(assignment, c.subscriptions); err != nil {
				c.config.Logger.Debug("ignored an assignment", "reason", err)
			}
			return nil
		})
	})
}

// readEvents passes on the data of each server-sent event of one name.
func readEvents(stream io.Reader, name string, handle func(data []byte) error) error {
	lines := bufio.NewScanner(stream)
	lines.Buffer(nil, maxAnswer)
	var data []byte
	for wanted := false; lines.Scan(); {
		field, value, _ := bytes.Cut(lines.Bytes(), []byte{':'})
		value = bytes.TrimPrefix(value, []byte{' '})
		switch {
		case len(lines.Bytes()) == 0:
			if wanted && len(data) > 0 {
				if err := handle(data[:len(data)-1]); err != nil {
					return err
				}
			}
			wanted, data = false, nil
		case string(field) == "event":
			wanted = string(value) == name
		case string(field) == "data":
			if data = append(append(data, value...), '\n'); len(data) > maxAnswer {
				return bufio.ErrTooLong
			}
		}
	}
	return lines.Err()
}

// report tells the coordinator what arrives, when it asks or there is loss to measure.
func (c *Client) report() {
	for since := time.Now(); ; {
		every := time.Duration(c.flows.assignment().ReportEvery)
		if c.config.Active != nil {
			every = cmp.Or(every, activeReportEvery)
		}
		var alarm <-chan time.Time
		if every > 0 {
			alarm = time.After(time.Until(since.Add(max(every, minReportEvery))))
		}
		select {
		case <-c.running.Done():
			return
		case <-c.flows.reassigned:
			if every == 0 {
				// The first report must not reach back to before it was asked for.
				c.flows.receptions()
				since = time.Now()
			}
		case <-alarm:
			now := time.Now()
			report := wire.Report{Interval: plan.Duration(now.Sub(since)), Subscriptions: c.flows.receptions()}
			since = now
			// A report that fails is not sent again, as by then it would describe the past.
			if err := c.coordinator.call(c.running, http.MethodPost, c.path("/reports"), report, nil); err != nil {
				c.config.Logger.Debug("a report was not taken", "error", err)
			}
		}
	}
}
