package mqtt

import "time"

// A subscriber on this host has no link to wait for. If it falls behind, it is
// short of the processor that the publishers are using, so they wait for it
// rather than have its events shed. It earns that wait by reading fast: one that
// reads slowly, or not at all, holds nobody up for more than a moment.
const (
	// behindEvents is the backlog from which a subscriber is behind.
	behindEvents = 64
	// outrunBytes is how much a publisher may add to that before it waits, so that an alarm never does.
	outrunBytes = 16 << 10
	// creditPerByte is the wait earned by a byte read: a second for 4 MB.
	creditPerByte = 250 * time.Nanosecond
	maxCredit     = 100 * time.Millisecond
)

// pace is a subscriber's side of that.
type pace struct {
	// spent is the part of maxCredit that publishers have waited, up to the time chargedAt.
	spent, chargedAt time.Duration
	followers        []*conn
}

func (c *conn) isBehind() bool {
	s := c.session
	return s != nil && s.client.Events() >= behindEvents && (s.client.Blocked() || s.reliable.Blocked()) &&
		c.spent < maxCredit && c.address.Addr().IsLoopback() && !s.client.Paced()
}

// follow has a publisher, whose latest packet found a subscriber behind, wait for that one.
func (c *conn) follow(published int) {
	slow := c.behind
	c.behind = nil
	if c.outrun += published; c.outrun < outrunBytes || slow == c {
		return
	}
	c.outrun = 0
	for slow.isBehind() && c.ended == nil {
		slow.followers = append(slow.followers, c)
		waited := c.pause()
		slow.spent += min(waited, c.table.Now-slow.chargedAt)
		slow.chargedAt = c.table.Now
	}
}

// earn credits a subscriber for bytes that its socket has taken.
func (c *conn) earn(bytes int) {
	c.spent = max(min(c.spent, maxCredit)-time.Duration(bytes)*creditPerByte, 0)
	c.releaseFollowers()
}

func (c *conn) releaseFollowers() {
	for _, follower := range c.followers {
		follower.resume()
	}
	c.followers = nil
}
