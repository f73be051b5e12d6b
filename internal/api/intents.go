package api

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"reflect"
	"time"

	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/wire"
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
	return c.assignment(view, intent.Subscriber, confirmTimeout)
}

func getAssignment(c *call) (any, error) {
	return c.assignment(c.term.View(), c.parameter("subscriber"), confirmTimeout/10)
}

func (c *call) assignment(view *coordinator.View, subscriber string, patience time.Duration) (wire.Assignment, error) {
	a, err := view.Assignment(subscriber)
	if err != nil {
		return a, err
	}
	if local, ok := c.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok {
		a.Gateway = withHost(a.Gateway, local.AddrPort().Addr())
	}
	a.Enforcement, a.Detail = c.confirm(view, subscriber, patience)
	return a, nil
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

func streamAssignments(c *call) (any, error) {
	subscriber := c.parameter("subscriber")
	var sent wire.Assignment
	if _, err := c.term.View().Assignment(subscriber); err != nil {
		return nil, err
	}
	c.stream(keepAliveEvery, func(view *coordinator.View, send sender) bool {
		a, err := c.assignment(view, subscriber, confirmTimeout/10)
		if err != nil {
			return false
		}
		if a.Gateway != sent.Gateway || a.ReportEvery != sent.ReportEvery || a.Enforcement != sent.Enforcement ||
			!reflect.DeepEqual(a.Flows, sent.Flows) || !coordinator.SameTreatment(a.Subscriptions, sent.Subscriptions) {
			send("assignment", a)
		}
		sent = a // even if it is no news, or it would keep an old plan in memory
		return true
	})
	return written, nil
}
