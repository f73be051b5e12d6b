package gateway

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"testing"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/mqttsn"
)

var testKeys = map[string][]byte{"medic": []byte("sixteen byte key"), "commander": []byte("another long key")}

func withKey(identity string) []dtls.ClientOption {
	return []dtls.ClientOption{
		dtls.WithCipherSuites(dtls.TLS_PSK_WITH_AES_128_CCM_8),
		dtls.WithPSKIdentityHint([]byte(identity)),
		dtls.WithPSK(func([]byte) ([]byte, error) { return append([]byte{}, testKeys[identity]...), nil }),
	}
}

func selfSigned(t *testing.T, name string) (tls.Certificate, *x509.CertPool) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	parsed, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(parsed)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, pool
}

func listenUDP(t testing.TB, address string) *net.UDPConn {
	t.Helper()
	conn, err := net.ListenPacket("udp", address)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.(*net.UDPConn)
}

func (g *live) secure(socket net.PacketConn, options ...dtls.ClientOption) (wire, error) {
	conn, err := dtls.ClientWithOptions(socket, net.UDPAddrFromAddrPort(g.Addr()), options...)
	require.NoError(g.t, err)
	g.t.Cleanup(func() { conn.Close() })
	ctx, cancel := context.WithTimeout(g.t.Context(), testenv.Patience)
	defer cancel()
	return wire{conn, g.t}, conn.HandshakeContext(ctx)
}

func (g *live) awaitDiscards(reason string, n uint64) {
	g.t.Helper()
	testenv.Await(g.t, reason, func() bool { return g.Stats().Discards[reason] >= n })
}

func TestDTLSAdmitsKeysAndCertificatesAndNothingElse(t *testing.T) {
	own, roots := selfSigned(t, "gateway")
	trusted, clientCAs := selfSigned(t, "sensor")
	forged, _ := selfSigned(t, "sensor")
	g := startLive(t, Config{DTLS: &DTLS{Keys: testKeys, Certificates: []tls.Certificate{own}, ClientCAs: clientCAs}})
	anonymous := []dtls.ClientOption{dtls.WithRootCAs(roots), dtls.WithServerName("gateway")}

	for name, options := range map[string][]dtls.ClientOption{
		"key": withKey("medic"), "certificate": append(anonymous, dtls.WithCertificates(trusted)),
	} {
		client, err := g.secure(listenUDP(t, "127.0.0.1:0"), options...)
		require.NoError(t, err, name)
		client.connect(name).roundTrip(name, make([]byte, maxRecord-publishHeader))
	}
	for i, options := range [][]dtls.ClientOption{withKey("stranger"), anonymous, append(anonymous, dtls.WithCertificates(forged))} {
		if client, err := g.secure(listenUDP(t, "127.0.0.1:0"), options...); err == nil {
			_, _ = client.Write([]byte{7, byte(mqttsn.Connect), 0, 1, 0, 60, 'x'}) // it may be closed already
		}
		g.awaitDiscards("handshake_failed", uint64(i+1))
	}
	dialWire(t, g.Addr()).send(packet{Type: mqttsn.Connect, ClientID: "plain"})
	g.awaitDiscards("malformed", 1)
	assert.Equal(t, 2, g.Stats().Clients)
}

func TestDTLSSessionBelongsToItsIdentity(t *testing.T) {
	g := startLive(t, Config{DTLS: &DTLS{Keys: testKeys}})
	dial := func(identity string) wire {
		client, err := g.secure(listenUDP(t, "127.0.0.1:0"), withKey(identity)...)
		require.NoError(t, err)
		return client
	}
	owner := dial("medic").connect("c")
	owner.send(packet{Type: mqttsn.Disconnect, Duration: 600})
	owner.expect(mqttsn.Disconnect)

	other := dial("commander")
	other.send(packet{Type: mqttsn.PingReq, ClientID: "c"})
	other.expect(mqttsn.Disconnect)
	other.send(packet{Type: mqttsn.Connect, ClientID: "c"})
	assert.Equal(t, mqttsn.NotSupported, other.expect(mqttsn.ConnAck).Code)

	woken := dial("medic")
	woken.send(packet{Type: mqttsn.PingReq, ClientID: "c"})
	woken.expect(mqttsn.PingResp)
}

// recorder keeps the first datagram written.
type recorder struct {
	net.PacketConn
	first chan []byte
}

func (r recorder) WriteTo(b []byte, to net.Addr) (int, error) {
	select {
	case r.first <- append([]byte{}, b...):
	default:
	}
	return r.PacketConn.WriteTo(b, to)
}

func TestDTLSSurvivesStrayDatagramsAndARestartOnTheSamePort(t *testing.T) {
	g := startLive(t, Config{DTLS: &DTLS{Keys: testKeys}})
	socket := recorder{listenUDP(t, "127.0.0.1:0"), make(chan []byte, 1)}
	client, err := g.secure(socket, withKey("medic")...)
	require.NoError(t, err)
	client.connect("c")
	plainAlert := []byte{21, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 99, 0, 2, 2, 40}
	garbled := append([]byte{23, 0xfe, 0xfd, 0, 1, 0, 0, 0, 0, 0, 99, 0, 40}, make([]byte, 40)...)
	for _, stray := range [][]byte{<-socket.first, plainAlert, garbled} {
		_, err := socket.PacketConn.WriteTo(stray, net.UDPAddrFromAddrPort(g.Addr()))
		require.NoError(t, err)
	}
	client.roundTrip("a", []byte("before"))

	socket.Close() // with no word to the gateway
	client, err = g.secure(listenUDP(t, socket.LocalAddr().String()), withKey("medic")...)
	require.NoError(t, err)
	client.connect("c").roundTrip("b", []byte("after"))
}
