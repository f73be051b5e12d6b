package narrow

import (
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestLinkIsSlowAndCanBeCutAndReset(t *testing.T) {
	for name, options := range map[string]Options{
		"qdisc": {Congestion: "cubic"},
		"modem": {Congestion: "bbr", Modem: true, RoundTrip: 100 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link := New(t, options)
			listener := link.Far.Listen(link.Far.IP + ":0")
			start := time.Now()
			near, err := link.Near.Dial("tcp", listener.Addr().String())
			require.NoError(t, err)
			defer near.Close()
			assert.GreaterOrEqual(t, time.Since(start), options.RoundTrip)
			far, err := listener.Accept()
			require.NoError(t, err)
			defer far.Close()
			assert.Contains(t, link.Near.Run("ss", "-ti"), options.Congestion)

			cross := func(size int, patience time.Duration) error {
				_, err := near.Write(make([]byte, size))
				require.NoError(t, err)
				require.NoError(t, far.SetReadDeadline(time.Now().Add(patience)))
				_, err = io.CopyN(io.Discard, far, int64(size))
				return err
			}
			link.SetRate(64e3)
			start = time.Now()
			require.NoError(t, cross(8000+burst, time.Minute))
			assert.Greater(t, time.Since(start), time.Second)

			link.Cut()
			require.ErrorIs(t, cross(1, 400*time.Millisecond), os.ErrDeadlineExceeded)
			link.Mend()
			require.NoError(t, cross(1, time.Minute))

			link.Reset()
			require.NoError(t, near.SetReadDeadline(time.Now().Add(time.Minute)))
			_, err = near.Read(make([]byte, 1))
			require.ErrorIs(t, err, syscall.ECONNRESET)
		})
	}
}
