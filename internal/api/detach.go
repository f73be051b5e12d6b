package api

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"time"
)

// detach runs the rest of a long answer apart from net/http, which would hold
// two buffers, the request and a deep stack for it: three times the memory.
// HTTP/2 has no connection to take over, and there rest runs in place.
func (c *call) detach(rest func()) {
	header := c.w.Header().Clone()
	c.server.detached.Add(1) // before Shutdown can lose sight of the connection
	conn, _, err := http.NewResponseController(c.w).Hijack()
	if err != nil {
		c.server.detached.Done()
		rest()
		return
	}
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), http.LocalAddrContextKey, conn.LocalAddr()))
	kept := &http.Request{Header: http.Header{"Authorization": c.Header["Authorization"], "Accept-Encoding": c.Header["Accept-Encoding"]}}
	c.Request, c.w = kept.WithContext(ctx), &bareAnswer{Conn: conn, header: header}
	go func() {
		defer cancel()
		_, _ = conn.Read(make([]byte, 1)) // returns when either end hangs up
	}()
	go func() {
		defer c.server.detached.Done()
		defer c.server.connections.Add(-1)
		defer conn.Close()
		rest()
	}()
}

// bareAnswer writes a body that ends with its connection.
type bareAnswer struct {
	net.Conn
	header  http.Header
	started bool
}

func (a *bareAnswer) Header() http.Header { return a.header }

func (a *bareAnswer) WriteHeader(status int) {
	if a.started {
		return
	}
	a.header.Set("Connection", "close")
	a.header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	head := bytes.NewBufferString(fmt.Sprintf("HTTP/1.1 %d %s\r\n", status, http.StatusText(status)))
	_ = a.header.Write(head)                             // a buffer takes everything
	_, _ = a.Conn.Write(append(head.Bytes(), "\r\n"...)) // the next write fails too
	a.header, a.started = http.Header{}, true
}

func (a *bareAnswer) Write(data []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	n, err := a.Conn.Write(data)
	if err != nil {
		a.Close() // which ends the request's context
	}
	return n, err
}

func (a *bareAnswer) Flush() { a.WriteHeader(http.StatusOK) }
