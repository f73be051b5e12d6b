package coordinator

import (
	"maps"
	"slices"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// ownLink stands for the link of a bridge that names none. As it is not
// declared, the planner counts the bridge against none: it finds its own rate.
const ownLink = "(found by the bridge itself)"

// BridgeStatus is a bridge, and the gateway that runs it.
type BridgeStatus struct {
	Gateway string `json:"gateway"`
	policy.BridgeStats
}

func (c *Coordinator) bridges() (all []BridgeStatus) {
	for _, name := range slices.Sorted(maps.Keys(c.peers)) {
		for _, b := range c.peers[name].stats.Bridges {
			all = append(all, BridgeStatus{name, b})
		}
	}
	return all
}

func (c *Coordinator) bridgeProblems() (problems []policy.Problem) {
	for _, b := range c.bridges() {
		for _, p := range b.Problems {
			if b.Gateway != embedded {
				p.Subject += " of gateway " + b.Gateway
			}
			problems = append(problems, p)
		}
	}
	return problems
}

// addBridge plans a bridge on the link that it names. Its far broker's address says nothing of the way there.
func (r *planInput) addBridge(gateway string, session policy.Session, bridges []policy.BridgeStats) {
	s := plan.Subscriber{ID: r.plainID(session), Link: ownLink}
	if i := slices.IndexFunc(bridges, func(b policy.BridgeStats) bool { return b.Name == session.ClientID }); i >= 0 && bridges[i].Link != "" {
		s.Link = bridges[i].Link
	}
	for _, live := range session.Subscriptions {
		if live.Worth != nil {
			s.Subscriptions = append(s.Subscriptions, live.Worth.Subscription(live.Filter))
		}
	}
	if len(s.Subscriptions) > 0 {
		r.add(s, member{plain: session.Client, transport: session.Transport, gateway: gateway})
	}
}
