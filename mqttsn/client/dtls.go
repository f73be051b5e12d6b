package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/logging"

	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxRecord is the longest datagram that pion/dtls reads, and maxSecured what is sure to fit in one.
	maxRecord  = 8192
	maxSecured = 8000
	// replayWindow is how many places late a record may arrive. Priority queues let many overtake, and the usual 64 would lose the rest.
	replayWindow = 4096
)

// DTLS holds a pre-shared key, or else the settings for certificates. It limits a packet to 8,000 bytes.
type DTLS struct {
	Identity string
	Key      []byte

	// RootCAs vouch for the gateway; the system's if nil.
	RootCAs *x509.CertPool
	// ServerName must be in the gateway's certificate; the host of Config.Gateway if empty.
	ServerName string
	// Certificates are for a gateway that asks for the client's.
	Certificates []tls.Certificate
}

func (d *DTLS) options(gateway string) []dtls.ClientOption {
	if len(d.Key) > 0 {
		return []dtls.ClientOption{
			dtls.WithPSK(func([]byte) ([]byte, error) { return d.Key, nil }), dtls.WithPSKIdentityHint([]byte(d.Identity)),
			dtls.WithCipherSuites(dtls.TLS_ECDHE_PSK_WITH_AES_128_CBC_SHA256, dtls.TLS_PSK_WITH_AES_128_GCM_SHA256,
				dtls.TLS_PSK_WITH_AES_128_CCM, dtls.TLS_PSK_WITH_AES_128_CCM_8),
		}
	}
	host, _, _ := net.SplitHostPort(gateway) // it has been resolved
	name := cmp.Or(d.ServerName, host)
	options := []dtls.ClientOption{dtls.WithRootCAs(d.RootCAs), dtls.WithServerName(name),
		// Pion checks the name only if it is not an IP address.
		dtls.WithVerifyPeerCertificate(func(_ [][]byte, chains [][]*x509.Certificate) error { return chains[0][0].VerifyHostname(name) })}
	if len(d.Certificates) > 0 {
		options = append(options, dtls.WithCertificates(d.Certificates...))
	}
	return options
}

// tunnel is one DTLS association. It is fed through a pipe, so that the socket,
// and with it the client's port, outlives it. A nil tunnel discards everything.
type tunnel struct {
	conn *dtls.Conn
	in   net.Conn
	// up is closed after the handshake. Pion would hold a write until then.
	up chan struct{}
}

// tunnelEnd is the socket as pion sees it.
type tunnelEnd struct {
	net.Conn
	link *link
}

func (e tunnelEnd) ReadFrom(p []byte) (int, net.Addr, error) {
	n, err := e.Read(p)
	return n, e.link.gateway.Load(), err
}

func (e tunnelEnd) WriteTo(p []byte, to net.Addr) (int, error) {
	_, _ = e.link.socket.WriteTo(p, to) // a failure is a loss, which DTLS or MQTT-SN makes good
	return len(p), nil
}

// secure replaces the association, if DTLS is on.
func (l *link) secure(ctx context.Context) error {
	config := l.config
	if config.DTLS == nil {
		return nil
	}
	l.tunnel.Swap(nil).close()
	in, out := net.Pipe()
	conn, err := dtls.ClientWithOptions(tunnelEnd{out, l}, l.gateway.Load(), append(config.DTLS.options(config.Gateway),
		dtls.WithFlightInterval(config.RetryInterval), dtls.WithReplayProtectionWindow(replayWindow),
		dtls.WithLoggerFactory(&logging.DefaultLoggerFactory{Writer: io.Discard}))...)
	if err != nil {
		return fmt.Errorf("the DTLS settings: %w", err)
	}
	t := &tunnel{conn: conn, in: in, up: make(chan struct{})}
	l.tunnel.Store(t)
	patience := max(4*config.RetryInterval*time.Duration(config.Retries), 2*time.Second)
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err = conn.HandshakeContext(bounded); err != nil || l.closed.Load() {
		t.close()
		if ctx.Err() == nil && bounded.Err() != nil {
			err = fmt.Errorf("%w; a wrong key looks the same", ErrTimeout)
		}
		return fmt.Errorf("the DTLS handshake: %w", cmp.Or(err, ErrClosed))
	}
	close(t.up)
	go func() {
		defer t.close()
		var packet mqttsn.Packet
		for buffer := make([]byte, maxRecord); ; {
			n, err := conn.Read(buffer)
			if errors.Is(err, io.EOF) || errors.Is(err, dtls.ErrConnClosed) {
				return
			}
			if err == nil {
				l.decode(buffer[:n], &packet)
			}
		}
	}()
	return nil
}

func (t *tunnel) feed(datagram []byte) {
	if t != nil && len(datagram) > 0 {
		_, _ = t.in.Write(datagram) // it fails once the tunnel is closed
	}
}

func (t *tunnel) write(packet []byte) (err error) {
	if t == nil {
		return net.ErrClosed
	}
	select {
	case <-t.up:
		_, err = t.conn.Write(packet)
		return err
	default:
		return net.ErrClosed
	}
}

func (t *tunnel) close() {
	if t != nil {
		t.conn.Close()
		t.in.Close()
	}
}
