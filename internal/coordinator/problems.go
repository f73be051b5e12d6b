package coordinator

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/priodex/priodex/policy"
)

const (
	// A problem is shown once it has lasted this long, so that a start or a reconnection raises none.
	problemGrace = time.Second
	// overloadMemory is how long a gateway counts as overloaded after it last discarded for that.
	overloadMemory = 5 * time.Second
)

// problemLog remembers since when each problem has been there.
type problemLog map[problemKey]loggedProblem

type problemKey struct{ kind, subject string }

type loggedProblem struct {
	since time.Time
	shown bool
}

// findProblems returns why the plan is not in force. To add a cause, add a source to [Config.Problems].
func (c *Coordinator) findProblems(now time.Time) []policy.Problem {
	proven, passing := c.watchSwitches(now)
	passing = slices.Concat(passing, c.gatewayProblems(now), c.bridgeProblems())
	for _, source := range c.config.Problems {
		passing = append(passing, source()...)
	}

	shown, next := []policy.Problem{}, problemLog{}
	for i, p := range slices.Concat(proven, passing) {
		key := problemKey{p.Kind, p.Subject}
		entry, known := c.problems[key]
		if !known {
			entry.since = now
		}
		if i < len(proven) || now.Sub(entry.since) >= problemGrace {
			if !entry.shown {
				c.config.Logger.Warn("the plan is not in force", "kind", p.Kind, "subject", p.Subject, "cause", p.Cause, "remedy", p.Remedy)
			}
			entry.shown, shown = true, append(shown, p)
		}
		next[key] = entry
	}
	for key, entry := range c.problems {
		if _, lasts := next[key]; entry.shown && !lasts {
			c.config.Logger.Info("a problem is over", "kind", key.kind, "subject", key.subject, "lasted", now.Sub(entry.since).Round(time.Second))
		}
	}
	c.problems = next
	return shown
}

func (c *Coordinator) gatewayProblems(now time.Time) (problems []policy.Problem) {
	for _, name := range slices.Sorted(maps.Keys(c.peers)) {
		p := c.peers[name]
		add := func(kind, cause, remedy string) {
			problems = append(problems, policy.Problem{Kind: kind, Subject: "gateway " + name, Cause: cause, Remedy: remedy})
		}
		if overload := p.stats.Discards["overload"]; overload != p.overload {
			if p.overloadKnown && overload > p.overload {
				p.overloadedAt = now
			}
			p.overload = overload
		}
		p.overloadKnown = !p.heard.IsZero()
		switch {
		case now.Sub(p.heard) >= unheardAfter && now.Sub(c.began) >= unheardAfter:
			add("gateway_silent", fmt.Sprintf("it does not report from %s, so it is stopped or keeps an old plan", p.Address),
				"start it, or if it is retired, DELETE /v1/gateways/"+name)
		case !p.heard.IsZero() && !p.stats.BrokerConnected:
			add("broker_disconnected", "it is not connected to its broker, so it has no events to send", "check the broker, its address and the credentials; the gateway's log has the error")
		case now.Sub(p.overloadedAt) < overloadMemory:
			add("gateway_overloaded", "it cannot keep up, and discards events that the plan keeps", "give it more processor time, or share its links among more gateways")
		}
	}
	return problems
}
