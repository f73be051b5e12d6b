package sched

import "time"

const (
	// MaxCatchUp is how much of a late wake-up a link makes good. It bounds the burst that follows a stall.
	MaxCatchUp = 25 * time.Millisecond
	// From fastLink bytes a second, packets leave up to fastLead early, since a timer would cost more than they do.
	fastLink = 500e6 / 8
	fastLead = 250 * time.Microsecond
	// A link is congested once it has had work without a break for congestedAfter.
	congestedAfter = 20 * time.Millisecond
)

// Rate describes the path that starts at a node.
type Rate struct {
	// Bandwidth is in bit/s. With 0 the node is no link.
	Bandwidth float64
	// Paced has the scheduler keep to Bandwidth. Otherwise it is an estimate,
	// and the node blocks itself, as a TCP connection does.
	Paced bool
	// Delay is the time that a packet takes beyond its transmission.
	Delay time.Duration
}

// link is the state of a node that has a rate. A paced one keeps the timetable
// of an ideal link and releases each packet when its transmission would start,
// so that a late timer does not change the rate.
type link struct {
	bytesPerSecond float64
	paced          bool
	delay, lead    time.Duration
	// freeAt is when the last packet released ends, and sendingSince the end of the last gap before it.
	freeAt, sendingSince time.Duration
	// paidUntil is when each share will have made up for what it has sent.
	paidUntil [shares]time.Duration
	// silent lists the topics that go on publishing, and lastValues those with just one event to send.
	silent, lastValues silentList
	top                topWeight
	// cutoff is about the marginal utility at which queues get their turns.
	cutoff float64
	price  price
}

// SetRate makes the node a link, or changes it. The packet in transmission finishes at the new rate.
func (n *Node) SetRate(r Rate) {
	now, l := n.s.Now, n.link
	switch {
	case !(r.Bandwidth > 0):
		if n.link = nil; l != nil {
			l.silent.clear()
			l.lastValues.clear()
		}
	case l == nil:
		n.link = &link{bytesPerSecond: r.Bandwidth / 8}
		n.SetRate(r)
	default:
		ratio := l.bytesPerSecond / (r.Bandwidth / 8)
		for _, at := range [...]*time.Duration{&l.freeAt, &l.paidUntil[controlShare], &l.paidUntil[overdueShare], &l.paidUntil[topShare]} {
			if *at > now {
				*at = now + time.Duration(float64(*at-now)*ratio)
			}
		}
		l.bytesPerSecond, l.paced, l.delay, l.lead = r.Bandwidth/8, r.Paced, r.Delay, 0
		if l.bytesPerSecond >= fastLink {
			l.lead = fastLead
		}
		n.s.timers.wakeBy(&n.entry, n.s.Now)
	}
	n.update()
}

// transmitting reports whether the next packet has to wait. The link may be nil.
func (l *link) transmitting(now time.Duration) bool {
	return l != nil && l.paced && l.freeAt > now+l.lead
}

// timeFor returns how long the link takes to send so many bytes.
func (l *link) timeFor(bytes int) time.Duration {
	return time.Duration(float64(bytes) * 1e9 / l.bytesPerSecond)
}

// Charge books the links above the node for bytes that were sent outside a turn.
func (n *Node) Charge(bytes int) { n.charge(bytes, false) }

func (n *Node) charge(bytes int, waited bool) {
	for now := n.s.Now; n != nil; n = n.parent {
		l := n.link
		if l == nil || !l.paced {
			continue
		}
		start := now
		if waited {
			start = max(n.waitingSince, now-MaxCatchUp)
		}
		if start > l.freeAt {
			l.freeAt, l.sendingSince = start, start
		}
		if l.freeAt += l.timeFor(bytes); n.index != 0 && l.transmitting(now) {
			n.update()
		}
	}
}

// congested reports whether a node with a link is where its packets wait.
func (n *Node) congested() bool {
	l, now := n.link, n.s.Now
	if l.paced {
		return (l.freeAt > now || len(n.ready) > 0) && l.freeAt-l.sendingSince > congestedAfter
	}
	return len(n.ready) > 0 && now-n.waitingSince > congestedAfter
}

// narrowest returns the node with the lowest rate from n upwards, or nil if none has a rate.
func (n *Node) narrowest() (found *Node) {
	for ; n != nil; n = n.parent {
		if n.link != nil && (found == nil || n.link.bytesPerSecond < found.link.bytesPerSecond) {
			found = n
		}
	}
	return found
}

// Transmission returns how long so many bytes take on the narrowest link above the node.
func (n *Node) Transmission(bytes int) time.Duration {
	if at := n.narrowest(); at != nil {
		return at.link.timeFor(bytes)
	}
	return 0
}

// transit returns how long so many bytes take from the node to their receiver.
func (n *Node) transit(bytes int) (total time.Duration) {
	for ; n != nil; n = n.parent {
		if l := n.link; l != nil {
			total += l.delay + l.timeFor(bytes)
		}
	}
	return total
}
