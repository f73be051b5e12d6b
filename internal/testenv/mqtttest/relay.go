package mqtttest

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// Relay is a TCP path that a test can break.
type Relay struct {
	Address string
	frozen  atomic.Bool
	mu      sync.Mutex
	conns   []net.Conn
}

// NewRelay passes connections on to target until the test ends.
func NewRelay(t testing.TB, target string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	r := &Relay{Address: listener.Addr().String()}
	var accepting sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		r.Cut()
	})
	accepting.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			r.mu.Lock()
			r.conns = append(r.conns, near, far)
			r.mu.Unlock()
			go r.pass(near, far)
			go r.pass(far, near)
		}
	})
	return r
}

func (r *Relay) pass(from, to net.Conn) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for broken := false; ; {
		n, err := from.Read(buffer)
		if broken = broken || r.frozen.Load(); !broken {
			_, _ = to.Write(buffer[:n]) // the other direction sees the failure
		}
		if err != nil {
			return
		}
	}
}

// Freeze has connections stay open and carry nothing more, as a hung peer's do.
// Those that lost data do not recover when it is lifted.
func (r *Relay) Freeze(frozen bool) { r.frozen.Store(frozen) }

// Cut closes the present connections.
func (r *Relay) Cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, conn := range r.conns {
		conn.Close()
	}
	r.conns = nil
}
