// Package writebehind gathers a connection's small writes into few large ones.
package writebehind

import (
	"net"
	"os"
	"sync"
	"time"
)

const (
	// limit is how many bytes may wait before Write blocks.
	limit = 256 << 10
	// linger is how long Close lets waiting bytes drain.
	linger = 250 * time.Millisecond
)

type conn struct {
	net.Conn
	patience time.Duration
	mu       sync.Mutex
	changed  sync.Cond
	waiting  []byte
	err      error
	drained  chan struct{}
}

// Wrap returns a connection whose Write only appends to a buffer, which a
// goroutine sends as fast as inner takes it. No timer delays a lone write. A
// failed write closes inner, so that a reader learns of it too. Patience takes
// the place of write deadlines: it bounds how long Write waits for room.
func Wrap(inner net.Conn, patience time.Duration) net.Conn {
	c := &conn{Conn: inner, patience: patience, drained: make(chan struct{})}
	c.changed.L = &c.mu
	go c.drain()
	return c
}

func (c *conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.waiting) >= limit {
		defer time.AfterFunc(c.patience, func() { c.abort(os.ErrDeadlineExceeded) }).Stop()
	}
	for len(c.waiting) >= limit && c.err == nil {
		c.changed.Wait()
	}
	if c.err != nil {
		return 0, c.err
	}
	c.waiting = append(c.waiting, p...)
	c.changed.Broadcast()
	return len(p), nil
}

func (c *conn) drain() {
	defer close(c.drained)
	var sending []byte
	for {
		c.mu.Lock()
		for len(c.waiting) == 0 && c.err == nil {
			c.changed.Wait()
		}
		sending, c.waiting = c.waiting, sending[:0]
		c.changed.Broadcast()
		c.mu.Unlock()
		if len(sending) == 0 {
			return
		}
		if _, err := c.Conn.Write(sending); err != nil {
			c.abort(err)
			return
		}
	}
}

func (c *conn) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = err
	}
	c.changed.Broadcast()
}

func (c *conn) abort(err error) {
	c.fail(err)
	c.Conn.Close()
}

func (c *conn) SetDeadline(at time.Time) error   { return c.SetReadDeadline(at) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }

func (c *conn) Close() error {
	c.fail(net.ErrClosed)
	select {
	case <-c.drained:
	case <-time.After(linger):
	}
	return c.Conn.Close()
}
