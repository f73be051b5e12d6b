package sched

import "time"

// Node is an inner node of the tree: a link, a receiver or a lane.
type Node struct {
	entry
	s     *Scheduler
	ready readyHeap
	// waitingSince is when the heap last stopped being empty, and emptiedAt when it last became so.
	waitingSince, emptiedAt time.Duration
	blocked                 bool

	// These are nil in a node that has no rate, has no buffer, or is not a lane of control packets.
	link    *link
	buffer  *buffer
	control *controlLane
}

func (n *Node) init(s *Scheduler) { n.s, n.node = s, n }

// NewChild adds a node below n. With a rate it is a link. Below a receiver it is
// a lane, for the queues that wait for the same thing, such as an acknowledgement.
func (n *Node) NewChild() *Node {
	child := new(Node)
	child.init(n.s)
	child.parent = n
	return child
}

// SetParent moves the node, with all that waits below it.
func (n *Node) SetParent(parent *Node) {
	if old := n.parent; old != parent {
		if old != nil {
			old.withdraw(&n.entry)
			old.update()
		}
		n.parent = parent
		n.update()
	}
}

// SetBlocked stops or restarts the turns of everything below the node.
func (n *Node) SetBlocked(blocked bool) {
	if n.blocked != blocked {
		n.blocked = blocked
		n.update()
	}
}

// Blocked returns what SetBlocked last said.
func (n *Node) Blocked() bool { return n.blocked }

// Idle reports whether nothing below the node is ready to be sent.
func (n *Node) Idle() bool { return len(n.ready) == 0 }

// enter adds a child to the heap, or gives it a new key. It reports whether the node's own key may have changed.
func (n *Node) enter(child *entry, k key) bool {
	if len(n.ready) == 0 && n.emptiedAt != n.s.Now {
		n.waitingSince = n.s.Now
	}
	wasFirst := child.index == 1
	n.ready.set(child, k)
	return wasFirst || child.index == 1
}

// withdraw takes a child out of the heap. It reports whether the node's own key may have changed.
func (n *Node) withdraw(child *entry) bool {
	wasFirst := child.index == 1
	if child.index != 0 {
		n.ready.remove(child)
		n.emptiedAt = n.s.Now
	}
	return wasFirst
}

// update passes a change of the node's best key, or of its readiness, up the tree.
func (n *Node) update() {
	for changed := true; changed && n.parent != nil; n = n.parent {
		switch {
		case n.blocked || len(n.ready) == 0:
			changed = n.parent.withdraw(&n.entry)
		case n.link.transmitting(n.s.Now):
			n.s.timers.wakeBy(&n.entry, n.link.freeAt)
			changed = n.parent.withdraw(&n.entry)
		case n.control != nil && n.control.spare:
			changed = n.parent.enter(&n.entry, key{rank: bandSpare.rank(0, false)})
		default:
			changed = n.parent.enter(&n.entry, n.ready[0].key)
		}
	}
}

func (n *Node) wake() {
	if n.control != nil {
		n.control.spare = false
	}
	if n.link != nil {
		n.promoteOverdue()
	}
	n.update()
}

// best returns the first queue below a node that is not idle.
func (n *Node) best() *Queue {
	e := n.ready[0].entry
	for e.queue == nil {
		e = e.node.ready[0].entry
	}
	return e.queue
}

// clear reports whether a packet could leave from n at once, ahead of nobody.
func (n *Node) clear() bool {
	s := n.s
	for ; n.parent != nil; n = n.parent {
		if n.blocked || len(n.ready) > 0 || n.link.transmitting(s.Now) {
			return false
		}
	}
	return n == &s.root && len(n.ready) == 0 && !s.sending
}
