package mqtt

import (
	"errors"
	"net"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/mqtt/packet"
)

const (
	// streamReadSize is for TLS and WebSocket, where a waiting reader has to hold its buffer.
	streamReadSize = 4 << 10
	// maxConnectBytes bounds what a client can make the server hold before it has been let in.
	maxConnectBytes = 256 << 10
	// maxHold is how many deliveries a batch makes before it lets others at the lock.
	maxHold = 8192

	// A reader that must wait looks again after pollEvery unless it is woken, and gives up after waitPatience.
	pollEvery    = 5 * time.Millisecond
	waitPatience = 2 * time.Minute
)

var errWait = errors.New("the packet must wait")

// input is the reading side of a connection. Only wake is used by other goroutines.
type input struct {
	source source
	// partial is the start of a packet whose rest is yet to come.
	partial []byte
	// incoming is the latest PUBLISH, whose topic the next is likely to share.
	incoming packet.Publish
	wake     chan struct{}
	// outrun is the bytes published since a subscriber on this host was first found behind.
	outrun int
}

// source is where a connection's bytes come from.
type source interface {
	// read waits for bytes, and returns them after the unfinished packet. They hold until done is called.
	read(in *input) ([]byte, error)
	done()
}

// streamSource reads from anything.
type streamSource struct {
	net.Conn
	buffer []byte
}

func (s *streamSource) read(in *input) ([]byte, error) {
	if s.buffer == nil {
		s.buffer = make([]byte, streamReadSize)
	}
	data := in.continued(s.buffer)
	n, err := s.Read(data[len(data):cap(data)])
	return data[:len(data)+n], err
}

func (*streamSource) done() {}

// continued returns the unfinished packet with room after it: in buffer, unless it is large.
func (in *input) continued(buffer []byte) []byte {
	if len(in.partial) > len(buffer)/4 {
		in.partial = slices.Grow(in.partial, len(buffer))
		return in.partial
	}
	return append(buffer[:0], in.partial...)
}

// read takes in one batch of packets.
func (c *conn) read() error {
	data, err := c.source.read(&c.input)
	if len(data) > len(c.partial) {
		switch rest := c.take(data); {
		case len(rest) == 0:
			c.partial = nil
		case len(rest) == len(data) && len(c.partial) > 0 && &data[0] == &c.partial[0]:
			c.partial = data
		default:
			c.partial = slices.Clone(rest)
		}
	}
	c.source.done()
	return err
}

// take handles the whole packets in data, and returns the rest.
func (c *conn) take(data []byte) []byte {
	c.lockToRead()
	defer c.hub.Unlock()
	since, waited := c.table.Offers, time.Duration(0)
	for c.ended == nil {
		frame, size, err := packet.Split(data)
		if err == nil && (size > c.limits.PacketBytes || size > maxConnectBytes && c.session == nil) {
			err = packet.Errorf(packet.PacketTooLarge, "a packet of %d bytes is over the limit of %d", size, c.limits.PacketBytes)
		}
		if err == nil {
			if size == 0 || size > len(data) {
				c.incoming.Payload, c.incoming.Properties = nil, nil
				c.heardAt = c.table.Now
				c.expectMore()
				return data
			}
			err = c.handle(frame)
		}
		switch {
		case err == nil:
			data, waited = data[size:], 0
			if c.behind != nil {
				c.follow(size)
			}
		case !errors.Is(err, errWait):
			c.close(err)
		case waited > waitPatience:
			c.close(packet.Errorf(packet.ServerBusy, "a %v could not be taken for %v", frame.Type(), waitPatience))
		default:
			waited += c.pause()
		}
		if c.table.Offers-since >= maxHold {
			c.hub.Unlock()
			c.hub.Lock()
			since = c.table.Offers
		}
	}
	return nil
}

// pause gives the lock up until resume is called or a moment has passed, and returns how long that took.
func (c *conn) pause() time.Duration {
	if c.wake == nil {
		c.wake = make(chan struct{}, 1)
	}
	start := c.table.Now
	c.hub.Unlock()
	select {
	case <-c.wake:
	case <-time.After(pollEvery):
	}
	c.hub.Lock()
	return c.table.Now - start
}

func (c *conn) resume() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}
