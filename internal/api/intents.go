package api

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
)

func postIntent(c *call) (any, error) {
	var intent wire.Intent
	if err := c.decode(&intent); err != nil {
		return nil, err
	}
	view, err := c.term.Post(c.Context(), c.caller, intent)
	if err != nil {
		return nil, err
	}
	a, err := c.assignment(view, intent.Subscriber)
	return c.confirmed(view, a, confirmTimeout), err
}

func getAssignment(c *call) (any, error) {
	view := c.term.View()
	a, err := c.assignment(view, c.parameter("subscriber"))
	if err != nil {
		return nil, err
	}
	return c.confirmed(view, a, confirmTimeout/10), nil
}

func (c *call) assignment(view *coordinator.View, subscriber string) (wire.Assignment, error) {
	a, err := view.Assignment(subscriber)
	if local, ok := c.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok {
		a.Gateway = withHost(a.Gateway, local.AddrPort().Addr())
	}
	return a, err
}

func (c *call) confirmed(view *coordinator.View, a wire.Assignment, patience time.Duration) wire.Assignment {
	a.Enforcement, a.Detail = c.confirm(view, a.Subscriber, patience)
	return a
}

// withHost turns the address of a gateway that listens on every interface into one that can be dialled.
func withHost(address string, host netip.Addr) string {
	if listening, err := netip.ParseAddrPort(address); err == nil && listening.Addr().IsUnspecified() {
		return netip.AddrPortFrom(host.Unmap(), listening.Port()).String()
	}
	return address
}

func withdrawIntent(c *call) (any, error) {
	view, err := c.term.Withdraw(c.Context(), c.parameter("subscriber"))
	if err == nil {
		c.confirm(view, "", confirmTimeout)
	}
	return nil, err
}

func renewIntent(c *call) (any, error) { return nil, c.term.Renew(c.parameter("subscriber")) }

func postReport(c *call) (any, error) {
	var report wire.Report
	if err := c.decode(&report); err != nil {
		return nil, err
	}
	if report.Interval <= 0 {
		return nil, &plan.FieldError{Path: "interval", Problem: `must be the time that the report covers, such as "1s"`}
	}
	if limit := c.rules.limits.Subscriptions; len(report.Subscriptions) > limit {
		return nil, &plan.FieldError{Path: "subscriptions", Problem: fmt.Sprintf("a report has at most %d (limits.subscriptions)", limit)}
	}
	return nil, c.term.Report(c.parameter("subscriber"), report)
}
