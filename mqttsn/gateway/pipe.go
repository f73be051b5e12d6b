package gateway

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/transport/v5/packetio"

	"github.com/priodex/priodex/mqttsn/internal/socket"
)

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
