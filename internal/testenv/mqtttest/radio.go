package mqtttest

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// longestDelay bounds how long a datagram is held back for others to overtake.
const longestDelay = 10 * time.Millisecond

// Radio is a UDP path between one client and a server, which a test can impair.
type Radio struct {
	Address string
	t       testing.TB
	near    *net.UDPConn
	server  netip.AddrPort

	mu     sync.Mutex
	far    *net.UDPConn
	client netip.AddrPort
	random *rand.Rand
	share  float64
	pass   func(toServer bool, datagram []byte) bool
}

// NewRadio passes datagrams to and from server until the test ends.
func NewRadio(t testing.TB, server string) *Radio {
	t.Helper()
	r := &Radio{t: t, server: netip.MustParseAddrPort(server), random: rand.New(rand.NewPCG(1, 2))}
	r.near = r.listen(true)
	r.Address = r.near.LocalAddr().String()
	r.Rebind()
	return r
}

// Rebind has the server see the client on a new port, as after a NAT's timeout.
func (r *Radio) Rebind() {
	far := r.listen(false)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.far != nil {
		r.far.Close()
	}
	r.far = far
}

// Impair loses that share of the datagrams each way. Of the others, it
// duplicates the same share, and delays the same share so that they are overtaken.
func (r *Radio) Impair(share float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.share = share
}

// Filter shows pass each datagram, one at a time, and drops those that it turns down.
func (r *Radio) Filter(pass func(toServer bool, datagram []byte) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pass = pass
}

func (r *Radio) listen(toServer bool) *net.UDPConn {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.server.Addr(), 0)))
	require.NoError(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err == nil {
				r.carry(toServer, from, slices.Clone(buffer[:n]))
			}
		}
	}()
	return conn
}

func (r *Radio) carry(toServer bool, from netip.AddrPort, datagram []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	out, to := r.near, r.client
	if toServer {
		out, to, r.client = r.far, r.server, from
	}
	unlucky := func() bool { return r.random.Float64() < r.share }
	if r.pass != nil && !r.pass(toServer, datagram) || unlucky() {
		return
	}
	send := func() { _, _ = out.WriteToUDPAddrPort(datagram, to) } // one more loss
	copies := 1
	if unlucky() {
		copies++
	}
	for range copies {
		if unlucky() {
			time.AfterFunc(time.Duration(r.random.Int64N(int64(longestDelay))), send)
		} else {
			send()
		}
	}
}
