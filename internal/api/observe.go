package api

import (
	"fmt"
	"math"
	"slices"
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
		Total         int                        `json:"total"`
		Subscriptions []coordinator.Subscription `json:"subscriptions"`
	}
	countPage struct {
		Total         int                              `json:"total"`
		Subscriptions []coordinator.SubscriptionCounts `json:"subscriptions"`
	}
)

func getPlan(c *call) (any, error)    { return c.term.View().Plan, nil }
func getStatus(c *call) (any, error)  { return c.term.Status(), nil }
func getHistory(c *call) (any, error) { return history{c.term.History()}, nil }
func getFlows(c *call) (any, error)   { return flowList{c.term.Flows()}, nil }

func searchSubscriptions(c *call) (any, error) {
	view := c.term.View()
	var hidden map[int]bool
	if c.URL.Query().Has("compact") {
		hidden = view.Hollow()
	}
	total, found, err := find(c, view.Plan.Subscriptions, hidden, defaultPage, func(o *plan.Outcome) [3]string { return [3]string{o.Subscriber, o.Topic, o.Link} })
	return subscriptionPage{total, c.term.Describe(view, found)}, err
}

func searchCounts(c *call) (any, error) {
	total, found, err := search(c, c.term.Counts(), defaultPage, func(s *coordinator.SubscriptionCounts) [3]string { return [3]string{s.Subscriber, s.Topic, s.Gateway} })
	return countPage{total, found}, err
}

// search pages through the items whose names contain every word of q.
func search[T any](c *call, items []T, size int, names func(*T) [3]string) (total int, page []T, err error) {
	total, found, err := find(c, items, nil, size, names)
	page = make([]T, len(found))
	for i, index := range found {
		page[i] = items[index]
	}
	return total, page, err
}

// find is search by indexes, of which some may be hidden. A page has the given size unless the request says another.
func find[T any](c *call, items []T, hidden map[int]bool, size int, names func(*T) [3]string) (total int, page []int, err error) {
	offset, err := c.number("offset", 0, math.MaxInt32)
	if err != nil {
		return 0, nil, err
	}
	limit, err := c.number("limit", size, maxPage)
	if err != nil {
		return 0, nil, err
	}
	words := strings.Fields(strings.ToLower(c.URL.Query().Get("q")))
	for i := range items {
		if hidden[i] || !mentions(names(&items[i]), words) {
			continue
		}
		if total++; total > offset && len(page) < limit {
			page = append(page, i)
		}
	}
	return total, page, nil
}

func mentions(names [3]string, words []string) bool {
	for _, word := range words {
		has := func(text string) bool { return strings.Contains(strings.ToLower(text), word) }
		if !slices.ContainsFunc(names[:], has) {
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
