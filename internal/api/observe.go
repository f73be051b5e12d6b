package api

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
)

const (
	defaultPage = 100
	maxPage     = 1000
)

type (
	history struct {
		Links map[string][]coordinator.Sample `json:"links"`
	}
	flowList struct {
		Flows []coordinator.FlowStatus `json:"flows"`
	}
	subscriptionPage struct {
		// Total counts every match, not only this page's.
		Total         int            `json:"total"`
		Subscriptions []plan.Outcome `json:"subscriptions"`
	}
)

func getPlan(c *call) (any, error)    { return c.term.View().Plan, nil }
func getStatus(c *call) (any, error)  { return c.term.Status(), nil }
func getHistory(c *call) (any, error) { return history{c.term.History()}, nil }
func getFlows(c *call) (any, error)   { return flowList{c.term.Flows()}, nil }

// searchSubscriptions pages through the subscriptions whose subscriber, topic or link contains every word of q.
func searchSubscriptions(c *call) (any, error) {
	offset, err := c.number("offset", 0, math.MaxInt32)
	if err != nil {
		return nil, err
	}
	limit, err := c.number("limit", defaultPage, maxPage)
	if err != nil {
		return nil, err
	}
	words := strings.Fields(strings.ToLower(c.URL.Query().Get("q")))
	page := subscriptionPage{Subscriptions: []plan.Outcome{}}
	for _, o := range c.term.View().Plan.Subscriptions {
		if !mentions(o, words) {
			continue
		}
		if page.Total++; page.Total > offset && len(page.Subscriptions) < limit {
			page.Subscriptions = append(page.Subscriptions, o)
		}
	}
	return page, nil
}

func mentions(o plan.Outcome, words []string) bool {
	for _, word := range words {
		has := func(text string) bool { return strings.Contains(strings.ToLower(text), word) }
		if !has(o.Topic) && !has(o.Subscriber) && !has(o.Link) {
			return false
		}
	}
	return true
}

func (c *call) number(name string, fallback, most int) (int, error) {
	text := c.URL.Query().Get(name)
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 || n > most {
		return 0, &plan.FieldError{Path: name, Problem: fmt.Sprintf("must be a whole number from 0 to %d", most)}
	}
	return n, nil
}

// streamPlans sends a plan event for each change and, with ?status, a status event at least every second.
func streamPlans(c *call) (any, error) {
	withStatus := c.URL.Query().Has("status")
	var sent *coordinator.View
	c.stream(func(view *coordinator.View, s *stream) bool {
		if view != sent {
			s.send("plan", view.Since(sent))
			sent = view
		}
		if withStatus {
			s.send("status", c.term.Status())
			s.wake.Reset(time.Second)
		}
		return true
	})
	return written, nil
}
