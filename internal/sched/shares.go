package sched

import "time"

// A share is a part of each link's time in which some packets go ahead of worth.
type share uint8

const (
	controlShare share = iota
	overdueShare
	shares
)

var shareOfLink = [shares]float64{controlShare: 0.25, overdueShare: 0.05}

const (
	// controlBurst is how far control packets may run ahead of their share: 25 ms of the link.
	controlBurst = 100 * time.Millisecond
	// A topic is overdue after this long with nothing sent. The rest of 10 s is for its wait among the others.
	overdueAfter = 6 * time.Second
)

// spend books a share of each link above the node.
func (n *Node) spend(which share, bytes int) {
	for now := n.s.Now; n != nil; n = n.parent {
		if l := n.link; l != nil {
			l.paidUntil[which] = max(l.paidUntil[which], now) + time.Duration(float64(l.timeFor(bytes))/shareOfLink[which])
		}
	}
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

// overdueState follows a queue that has been silent for too long.
type overdueState uint8

const (
	notOverdue overdueState = iota
	// listed is in a link's list, and listedInVain is too, but has been served since.
	listed
	listedInVain
	promoted
)

// markOverdue lines a queue up for the share of silent topics.
func (q *Queue) markOverdue() {
	switch at := q.receiver.narrowest(); {
	case q.overdue == listedInVain:
		q.overdue = listed
	case q.overdue == notOverdue && at != nil:
		q.overdue = listed
		at.link.overdue.Push(q)
		at.s.timers.wakeBy(&at.entry, at.s.Now)
	}
}

func (q *Queue) clearOverdue() {
	switch q.overdue {
	case listed:
		q.overdue = listedInVain
	case promoted:
		q.overdue = notOverdue
	}
}

// promoteOverdue lets listed queues go ahead, as fast as their share allows.
func (n *Node) promoteOverdue() {
	for list := &n.link.overdue; list.Len() > 0; list.Shrink() {
		q := *list.At(0)
		if q.overdue != listed {
			list.Pop().overdue = notOverdue
			continue
		}
		if free := n.paidUntil(overdueShare); free > n.s.Now {
			n.s.timers.wakeBy(&n.entry, free)
			return
		}
		list.Pop()
		// A topic that is being shed gets one turn, which its newest event should have.
		for q.band == bandMarginal && q.delivery == Sample && q.sheddable() > 1 {
			q.dropOldest(Shed)
		}
		n.spend(overdueShare, q.size())
		q.overdue = promoted
		q.rerank()
	}
}
