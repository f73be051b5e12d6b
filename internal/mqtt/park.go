package mqtt

import (
	"net"
	"time"
)

// idleAfter is the silence after which a plain TCP connection is parked: it gives up
// its reader, whose stack is most of what an idle connection would cost, until bytes come.
const idleAfter = 100 * time.Millisecond

// parking is a connection's side of that.
type parking struct {
	// heardAt is when bytes last came, and keepAlive rings when a parked connection has been silent for too long.
	heardAt   time.Duration
	keepAlive *time.Timer
	started   chan struct{}
	// key is the poller's for the socket, once that is watched.
	key               int32
	parkable, watched bool
}

// expectMore sets the time at which a read gives up. Any bytes restart the keep-alive, since a large packet may take long on a narrow link.
func (c *conn) expectMore() {
	switch {
	case c.parkable:
		_ = c.raw.SetReadDeadline(c.now().Add(idleAfter)) // if it is closed, the read will say so
	case c.silence > 0:
		_ = c.raw.SetReadDeadline(c.hub.Origin.Add(c.heardAt + c.silence))
	}
}

// park reports whether the poller has taken the connection. If it cannot, the connection keeps its reader for good.
func (c *conn) park() bool {
	socket, err := c.raw.(*net.TCPConn).SyscallConn()
	if err == nil {
		c.key, c.watched = c.poller.watch(socket, c.watched)
	}
	if c.parkable = err == nil && c.watched; !c.parkable {
		_ = c.raw.SetReadDeadline(time.Time{})
		c.expectMore()
		return false
	}
	if c.parked[c.key] = c; c.silence > 0 {
		c.arm(&c.keepAlive, c.heardAt+c.silence-c.table.Now, (*conn).unpark)
	}
	return true
}

// unpark gives the connection a reader, unless it has one.
func (c *conn) unpark() {
	if c.parked[c.key] != c {
		return
	}
	if delete(c.parked, c.key); c.ended == nil {
		c.expectMore()
	}
	c.running.Go(func() { c.readOn(nil) })
}

// unparkAll starts each reader once the one before has the lock, so that packets are handled in the order
// of their arrival. A client may count on that when it subscribes on one connection and publishes on another.
func (s *Server) unparkAll(keys []int32) {
	const patience = time.Millisecond
	for _, key := range keys {
		started := make(chan struct{})
		s.hub.Do(func() {
			if c := s.parked[key]; c == nil {
				close(started)
			} else {
				c.started = started
				c.unpark()
			}
		})
		select {
		case <-started:
		case <-time.After(patience):
		}
	}
}

// lockToRead takes the lock for a reader.
func (c *conn) lockToRead() {
	if c.hub.Lock(); c.started != nil {
		close(c.started)
		c.started = nil
	}
}
