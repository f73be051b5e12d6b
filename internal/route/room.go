package route

import "time"

// NearlyFull reports whether work that can wait should leave the room for topics and streams to live events.
// The table is then crowded enough to forget idle topics soon.
func (t *Table) NearlyFull() bool {
	return len(t.topics.list) > t.limits.Topics*7/8 || t.topics.streams > t.limits.Streams*7/8
}

// ForgetIdle drops the client's streams that nothing needs and whose topics have been idle for so long.
func (c *Client) ForgetIdle(idle time.Duration) {
	for _, s := range c.streams {
		if !s.needed() && c.table.Now-s.Topic.usedAt >= idle {
			c.table.removeStream(s)
		}
	}
}
