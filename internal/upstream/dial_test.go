package upstream

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// The connection ends at the moment when the wait for CONNACK is given up.
func TestGivingUpOnConnectDoesNotPanic(t *testing.T) {
	for range 2000 {
		ctx, cancel := context.WithCancel(t.Context())
		e := &endpoint{Config: Config{Timeout: time.Minute, Dial: func() (net.Conn, error) {
			near, far := net.Pipe()
			go func() {
				_, _ = far.Read(make([]byte, 64))
				far.Close()
				cancel()
			}()
			return near, nil
		}}}
		_, _, err := e.connect(ctx, "gateway", true)
		require.Error(t, err)
		cancel()
	}
}
