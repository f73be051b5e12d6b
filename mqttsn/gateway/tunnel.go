package gateway

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"
	"github.com/pion/dtls/v3/pkg/protocol/recordlayer"
	"github.com/pion/transport/v5/packetio"

	"github.com/priodex/priodex/internal/route"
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
	conn *dtls.Conn
	pipe pipe
	// random tells copies of the ClientHello from a new attempt.
	random, identity, name string
	// overhead is the bytes that a record adds to a packet.
	overhead int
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
		c.Discard(route.NotAdmitted)
		return
	case header.Unmarshal(datagram) != nil || len(datagram) <= recordlayer.FixedHeaderSize:
		c.Discard(route.Malformed)
		return
	}
	plain, body := header.Epoch == 0, datagram[recordlayer.FixedHeaderSize:]
	hello := plain && header.ContentType == protocol.ContentTypeHandshake && handshake.Type(body[0]) == handshake.TypeClientHello
	random := openingRandom(body)
	shaking, established := ts.shaking[from.remote], ts.established[from.remote]
	switch {
	case hello && random != "" && !shaking.beganWith(random) && !established.beganWith(random):
		if shaking != nil { // the client has given that attempt up
			shaking.abandon()
			delete(ts.shaking, from.remote)
		}
		shaking = ts.open(from, random)
	case shaking == nil && established == nil:
		c.Discard(route.NoSession)
	}
	if hello || plain && header.ContentType == protocol.ContentTypeAlert {
		established = nil // anybody could have sent it
	}
	for _, t := range [...]*tunnel{shaking, established} {
		if t != nil {
			if _, err := t.pipe.Write(datagram, nil); err != nil {
				c.Discard(route.Flooding)
			}
		}
	}
}

// openingRandom returns the random bytes of a ClientHello that begins a handshake, or else "".
func openingRandom(message []byte) string {
	const start = handshake.HeaderLength + 2 // after the version
	var header handshake.Header
	if header.Unmarshal(message) != nil || header.MessageSequence != 0 || header.FragmentOffset != 0 || len(message) < start+handshake.RandomLength {
		return ""
	}
	return string(message[start : start+handshake.RandomLength])
}

func (t *tunnel) beganWith(random string) bool { return t != nil && t.random == random }

// abandon closes a tunnel in silence, since its parting alert would reach its successor.
func (t *tunnel) abandon() {
	t.pipe.muted.Store(true)
	t.pipe.Close()
}

func (ts *tunnels) open(from path, random string) *tunnel {
	c := ts.g.core
	if ts.closed || len(ts.shaking) >= maxHandshakes ||
		len(ts.established) >= c.config.Limits.Clients && ts.established[from.remote] == nil {
		c.Discard(route.ClientLimit)
		return nil
	}
	t := &tunnel{random: random, pipe: pipe{Buffer: packetio.NewBuffer(), conn: ts.g.conn, remote: from.remote, local: from.local}}
	t.pipe.SetLimitSize(tunnelBuffer)
	ts.shaking[from.remote], from.tunnel = t, t
	ts.running.Go(func() {
		defer t.pipe.Close()
		err := ts.shake(t)
		ts.g.hub.Do(func() { err = ts.establish(t, err) })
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
	t.overhead = recordOverhead(state.CipherSuiteID)
	if t.identity, t.name = identify(state); t.identity == "" && ts.needIdentity {
		return errors.New("the client showed no certificate")
	}
	return nil
}

// establish records the outcome of a handshake. The caller holds the gateway's lock.
func (ts *tunnels) establish(t *tunnel, err error) error {
	remote := t.pipe.remote
	if ts.shaking[remote] == t {
		delete(ts.shaking, remote)
	} else {
		err = errors.New("the client began another handshake")
	}
	if err != nil {
		ts.g.core.Discard(route.HandshakeFailed)
		return err
	}
	if former := ts.established[remote]; former != nil {
		former.abandon()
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
		ts.g.hub.Do(func() {
			netErr, isNet := errors.AsType[net.Error](err)
			switch {
			case err == nil:
				c.receive(from, buffer[:n])
			case isNet && netErr.Timeout():
				open = t.sessions > 0
			case errors.Is(err, io.EOF):
				open = false
			default:
				c.Discard(route.Malformed)
			}
			if !open && ts.established[from.remote] == t {
				delete(ts.established, from.remote)
			}
		})
	}
}

func (ts *tunnels) close() {
	ts.g.hub.Lock()
	ts.closed = true
	for _, table := range [...]map[netip.AddrPort]*tunnel{ts.shaking, ts.established} {
		for _, t := range table {
			t.pipe.Close()
		}
	}
	ts.g.hub.Unlock()
	ts.running.Wait()
}

// send encrypts and sends one packet. Only the gateway's sender calls it.
func (t *tunnel) send(packet []byte, dscp uint8) bool {
	t.pipe.dscp.Store(uint32(dscp))
	_, err := t.conn.Write(packet)
	return err == nil
}
