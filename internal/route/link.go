package route

import (
	"time"

	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// Backlog is the buffer, in events, of the clients that are not paced. It fills only when the gateway cannot keep up.
const Backlog = 1 << 17

// Link is a [policy.Link] with the state that outlives a policy. Its ReliableBudget falls as it is granted.
type Link struct {
	policy.Link
	node, control *sched.Node
	stats         []policy.ClassStats
	// inner marks a parent with no subnets, which holds nobody by address.
	inner bool
}

func (t *Table) newLink() *Link {
	l := &Link{node: t.Root().NewChild()}
	l.control = l.node.NewControlLane()
	return l
}

// configure makes the link's node follow the policy. Under OpenFlow a switch does the queueing.
func (l *Link) configure(p *Compiled) {
	rate := sched.Rate{Paced: true, Delay: time.Duration(l.Delay)}
	switch {
	case p.adaptive:
		rate.Bandwidth = l.Bandwidth * (1 - l.Headroom)
	case p.marking == policy.MarkClass:
		rate.Bandwidth = l.Bandwidth
	}
	l.node.SetRate(rate)
	l.node.SetBuffer(l.Buffer)
	l.control.BoundShare(p.adaptive)
	l.class(int16(max(l.Classes-1, 0)))
}

func (l *Link) class(class int16) *policy.ClassStats {
	for len(l.stats) <= int(class) {
		l.stats = append(l.stats, policy.ClassStats{})
	}
	return &l.stats[class]
}

// EventSize is the bytes that an MQTT-SN event takes on the link, which may be nil.
func (l *Link) EventSize(payload int) int {
	if l == nil {
		return payload
	}
	if room := l.MTU - l.Overhead; l.MTU > 0 && payload > room {
		return payload + (payload+room-1)/room*l.Overhead
	}
	return payload + l.Overhead
}
