package openflow

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const (
	bufferSize    = 64 << 10
	missedEchoes  = 3
	answerTimeout = time.Minute
	maxAnswer     = 128 << 20 // about a million rules
)

// Conn is a control channel. One goroutine at a time may make requests; Done,
// Err, Close and Alive are safe for any.
type Conn struct {
	socket    net.Conn
	keepalive time.Duration
	ctx       context.Context
	fail      context.CancelCauseFunc
	workers   sync.WaitGroup
	outbox    chan []byte // an echo request or reply that waits to be written
	writing   sync.Mutex
	lastXID   uint32

	mu      sync.Mutex
	current *transaction
	heard   chan struct{} // when not nil, closed by the next message
}

// Open agrees on OpenFlow 1.3 with the switch at the other end of socket. The
// connection ends with ctx, or after three keepalive intervals of silence.
// Open closes the socket if it fails.
func Open(ctx context.Context, socket net.Conn, keepalive time.Duration) (*Conn, error) {
	c := &Conn{socket: socket, keepalive: keepalive, outbox: make(chan []byte, 1)}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	c.workers.Go(func() {
		<-c.ctx.Done()
		socket.Close()
	})
	reader := bufio.NewReaderSize(socket, bufferSize)
	if err := c.greet(reader); err != nil {
		c.Close()
		return nil, err
	}
	c.workers.Go(func() { c.fail(c.receive(reader)) })
	c.workers.Go(c.keepAlive)
	// Packets that miss the tables are for the controller that forwards. A
	// switch that will not hold them back is no worse than noisy.
	var refusal *Refusal
	if err := c.Send(noEvents); err != nil && !errors.As(err, &refusal) {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) greet(reader io.Reader) error {
	// Under TLS the first write also reads.
	if err := c.socket.SetDeadline(time.Now().Add(missedEchoes * c.keepalive)); err != nil {
		return err
	}
	if _, err := c.socket.Write(appendMessage(nil, 0, hello)); err != nil {
		return err
	}
	f, err := c.read(reader)
	switch {
	case err != nil:
		return err
	case f.kind != typeHello:
		return errors.New("the peer did not start with an OpenFlow hello; does only one end use TLS?")
	case !offersOurVersion(f):
		c.write(appendMessage(nil, f.xid, helloFailed))
		return errors.New("the switch does not offer OpenFlow 1.3; on Open vSwitch, add OpenFlow13 to the bridge's protocols")
	}
	return c.socket.SetDeadline(time.Time{})
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.ctx.Done() }

// Err says why the connection ended, or returns nil.
func (c *Conn) Err() error { return context.Cause(c.ctx) }

// Close ends the connection and waits for its goroutines.
func (c *Conn) Close() {
	c.fail(net.ErrClosed)
	c.workers.Wait()
}

// Alive reports whether the switch answers within the given time.
func (c *Conn) Alive(within time.Duration) bool {
	c.mu.Lock()
	if c.heard == nil {
		c.heard = make(chan struct{})
	}
	heard := c.heard
	c.mu.Unlock()
	c.post(appendMessage(nil, 0, echoRequest))
	select {
	case <-heard:
		return true
	case <-c.Done():
	case <-time.After(within):
	}
	return false
}

func (c *Conn) write(b []byte) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if _, err := c.socket.Write(b); err != nil {
		c.fail(err)
	}
}

// post writes in the background. The reader must never wait for a write, since
// a switch stops reading while its own output is not taken.
func (c *Conn) post(b []byte) {
	select {
	case c.outbox <- b:
	default: // whatever is being written shows the switch that we are alive
	}
}

func (c *Conn) keepAlive() {
	ticker := time.NewTicker(c.keepalive)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.write(appendMessage(nil, 0, echoRequest))
		case b := <-c.outbox:
			c.write(b)
		case <-c.Done():
			return
		}
	}
}

func (c *Conn) read(reader io.Reader) (frame, error) {
	silence := missedEchoes * c.keepalive
	if err := c.socket.SetReadDeadline(time.Now().Add(silence)); err != nil {
		return frame{}, err
	}
	f, err := readFrame(reader)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = fmt.Errorf("the switch was silent for %v", silence)
	case errors.Is(err, io.EOF):
		err = errors.New("the switch closed the connection")
	}
	return f, err
}

func (c *Conn) receive(reader io.Reader) error {
	for {
		f, err := c.read(reader)
		if err != nil {
			return err
		}
		if f.version != version {
			return errMalformed
		}
		if f.kind == typeEchoRequest {
			c.post(appendMessage(nil, f.xid, echoReply(f.body)))
		}
		if err := c.deliver(f); err != nil {
			return err
		}
	}
}

func (c *Conn) deliver(f frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.heard != nil {
		close(c.heard)
		c.heard = nil
	}
	if c.current == nil {
		return nil
	}
	return c.current.take(f)
}
