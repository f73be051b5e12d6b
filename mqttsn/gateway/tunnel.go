package gateway

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"
	"github.com/pion/dtls/v3/pkg/protocol/recordlayer"
	"github.com/pion/transport/v5/packetio"

	"github.com/priodex/priodex/mqttsn/internal/socket"
)

const (
	// maxRecord leaves room for a record's overhead in the 8 KiB that DTLS libraries commonly read.
	maxRecord        = 8192 - 64
	maxHandshakes    = 1024
	handshakeTimeout = 15 * time.Second
	// tunnelIdle is how long a silent tunnel lasts with no session.
	tunnelIdle   = time.Minute
	tunnelBuffer = 256 << 10
)

// tunnels runs the DTLS connections over the gateway's one socket, so that
// switch rules see the same port, and each record can carry its own DSCP.
type tunnels struct {
	g            *Gateway
	options      []dtls.ServerOption
	needIdentity bool
	running      sync.WaitGroup

	// The gateway's lock guards the rest. An address may be in both maps: a
	// client that restarts replaces its tunnel only once it has proved itself.
	shaking, established map[netip.AddrPort]*tunnel
	closed               bool
}

// tunnel is one client's DTLS connection.
type tunnel struct {
	conn     *dtls.Conn
	pipe     pipe
	identity string
	// sessions counts those that are bound to the tunnel. The core keeps it.
	sessions int
}

func newTunnels(g *Gateway, settings *DTLS) *tunnels {
	return &tunnels{
		g:            g,
		options:      settings.options(),
		needIdentity: settings.ClientCAs != nil,
		shaking:      map[netip.AddrPort]*tunnel{},
		established:  map[netip.AddrPort]*tunnel{},
	}
}

// receive passes a datagram to its tunnel. The caller holds the gateway's lock.
func (ts *tunnels) receive(from path, datagram []byte) {
	c := ts.g.core
	var header recordlayer.Header
	switch {
	case !c.admits(from.remote.Addr()):
		c.discard(notAdmitted)
		return
	case header.Unmarshal(datagram) != nil || len(datagram) <= recordlayer.FixedHeaderSize:
		c.discard(malformed)
		return
	}
	plain := header.Epoch == 0
	hello := plain && header.ContentType == protocol.ContentTypeHandshake &&
		handshake.Type(datagram[recordlayer.FixedHeaderSize]) == handshake.TypeClientHello
	shaking, established := ts.shaking[from.remote], ts.established[from.remote]
	switch {
	case shaking == nil && hello:
		shaking = ts.open(from)
	case shaking == nil && established == nil:
		c.discard(noSession)
	}
	if hello || plain && header.ContentType == protocol.ContentTypeAlert {
		established = nil // anybody could have sent it
	}
	for _, t := range [...]*tunnel{shaking, established} {
		if t != nil {
			if _, err := t.pipe.Write(datagram, nil); err != nil {
				c.discard(flooding)
			}
		}
	}
}

func (ts *tunnels) open(from path) *tunnel {
	c := ts.g.core
	if ts.closed || len(ts.shaking) >= maxHandshakes ||
		len(ts.established) >= c.config.Limits.Clients && ts.established[from.remote] == nil {
		c.discard(clientLimit)
		return nil
	}
	t := &tunnel{pipe: pipe{Buffer: packetio.NewBuffer(), conn: ts.g.conn, remote: from.remote, local: from.local}}
	t.pipe.SetLimitSize(tunnelBuffer)
	ts.shaking[from.remote], from.tunnel = t, t
	ts.running.Go(func() {
		defer t.pipe.Close()
		err := ts.shake(t)
		ts.g.input(func() { err = ts.establish(t, err) })
		if err == nil {
			ts.serve(from)
		} else {
			c.config.Logger.Debug("a DTLS handshake failed", "client", from.remote, "error", err)
		}
		if t.conn != nil {
			t.conn.Close()
		}
	})
	return t
}

func (ts *tunnels) shake(t *tunnel) (err error) {
	if t.conn, err = dtls.ServerWithOptions(&t.pipe, t.pipe.address(), ts.options...); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), handshakeTimeout)
	defer cancel()
	if err := t.conn.HandshakeContext(ctx); err != nil {
		return err
	}
	state, _ := t.conn.ConnectionState()
	if t.identity = identify(state); t.identity == "" && ts.needIdentity {
		return errors.New("the client showed no certificate")
	}
	return nil
}

// establish records the outcome of a handshake. The caller holds the gateway's lock.
func (ts *tunnels) establish(t *tunnel, err error) error {
	remote := t.pipe.remote
	if delete(ts.shaking, remote); err != nil {
		ts.g.core.discard(handshakeFailed)
		return err
	}
	if former := ts.established[remote]; former != nil {
		former.pipe.muted.Store(true) // its parting alert would reach its successor
		former.pipe.Close()
	}
	ts.established[remote] = t
	return nil
}

// serve feeds the core until the tunnel is closed, or is idle with no session.
func (ts *tunnels) serve(from path) {
	t, c := from.tunnel, ts.g.core
	buffer := make([]byte, maxRecord)
	for open := true; open; {
		_ = t.conn.SetReadDeadline(time.Now().Add(tunnelIdle)) // never fails
		n, err := t.conn.Read(buffer)
		ts.g.input(func() {
			netErr, isNet := errors.AsType[net.Error](err)
			switch {
			case err == nil:
				c.receive(from, buffer[:n])
			case isNet && netErr.Timeout():
				open = t.sessions > 0
			case errors.Is(err, io.EOF):
				open = false
			default:
				c.discard(malformed)
			}
			if !open && ts.established[from.remote] == t {
				delete(ts.established, from.remote)
			}
		})
	}
}

func (ts *tunnels) close() {
	ts.g.lock()
	ts.closed = true
	for _, table := range [...]map[netip.AddrPort]*tunnel{ts.shaking, ts.established} {
		for _, t := range table {
			t.pipe.Close()
		}
	}
	ts.g.unlock()
	ts.running.Wait()
}

// send encrypts and sends one packet. Only the gateway's sender calls it.
func (t *tunnel) send(packet []byte, dscp uint8) bool {
	t.pipe.dscp.Store(uint32(dscp))
	_, err := t.conn.Write(packet)
	return err == nil
}

// pipe is the share of the gateway's socket that one DTLS connection sees.
type pipe struct {
	*packetio.Buffer
	conn   *socket.Conn
	remote netip.AddrPort
	local  netip.Addr
	// dscp is for the application data being written.
	dscp  atomic.Uint32
	muted atomic.Bool
}

func (p *pipe) address() net.Addr { return net.UDPAddrFromAddrPort(p.remote) }

func (p *pipe) ReadFrom(b []byte) (int, net.Addr, error) {
	n, _, err := p.Read(b, nil)
	if errors.Is(err, io.ErrShortBuffer) {
		err = nil // the record is cut short, and is discarded for it
	}
	return n, p.address(), err
}

func (p *pipe) WriteTo(b []byte, _ net.Addr) (int, error) {
	d := socket.Datagram{Remote: p.remote, Local: p.local, Data: b}
	if protocol.ContentType(b[0]) == protocol.ContentTypeApplicationData {
		d.DSCP = uint8(p.dscp.Load())
	}
	if p.muted.Load() || p.conn.Write([]socket.Datagram{d}, false) > 0 {
		return 0, errors.New("the datagram was not sent")
	}
	return len(b), nil
}

func (p *pipe) LocalAddr() net.Addr              { return net.UDPAddrFromAddrPort(p.conn.Addr()) }
func (p *pipe) SetDeadline(t time.Time) error    { return p.SetReadDeadline(t) }
func (p *pipe) SetWriteDeadline(time.Time) error { return nil }
