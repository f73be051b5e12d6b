package sched

import "time"

// A share is a part of each link's time in which some packets go ahead of worth.
type share uint8

const (
	controlShare share = iota
	overdueShare
	// topShare is for a top weight that does not fit, while the link works through a set of cheaper new topics.
	topShare
	shares
)

var shareOfLink = [shares]float64{controlShare: 0.25, overdueShare: 0.05, topShare: 0.5}

// controlBurst is how far control packets may run ahead of their share: 25 ms of the link.
const controlBurst = 100 * time.Millisecond

// spend books a share of each link above the node.
func (n *Node) spend(which share, bytes int) {
	for now := n.s.Now; n != nil; n = n.parent {
		if l := n.link; l != nil {
			l.paidUntil[which] = max(l.paidUntil[which], now) + l.shareTime(which, bytes)
		}
	}
}

// shareTime returns how long a share takes to send so many bytes.
func (l *link) shareTime(which share, bytes int) time.Duration {
	return time.Duration(float64(l.timeFor(bytes)) / shareOfLink[which])
}

// paidUntil returns when a share is free again on every link above the node.
func (n *Node) paidUntil(which share) (at time.Duration) {
	for ; n != nil; n = n.parent {
		if n.link != nil {
			at = max(at, n.link.paidUntil[which])
		}
	}
	return at
}

// controlLane holds a protocol's own packets, which go first.
type controlLane struct {
	bounded bool
	// spare is set while the lane has used its share, and gets only time that nobody else wants.
	spare bool
}

// NewControlLane adds a lane for the queues of [Scheduler.NewControl].
func (n *Node) NewControlLane() *Node {
	lane := n.NewChild()
	lane.control = new(controlLane)
	return lane
}

// BoundShare says whether a control lane is held to a quarter of the link while events wait.
func (n *Node) BoundShare(bounded bool) { n.control.bounded = bounded }

// keepToShare reports whether a control lane's turn stands.
func (n *Node) keepToShare() bool {
	if !n.control.bounded || n.control.spare {
		return true
	}
	free := n.paidUntil(controlShare) - controlBurst
	if free <= n.s.Now {
		return true
	}
	n.control.spare = true
	n.s.timers.wakeBy(&n.entry, free)
	n.update()
	return false
}
