package writebehind

import (
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCloseSendsWhatWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		conn := Wrap(near, time.Minute)
		for _, text := range []string{"a", "b", "c"} {
			_, err := io.WriteString(conn, text)
			require.NoError(t, err)
		}
		go conn.Close()
		got, err := io.ReadAll(far)
		require.NoError(t, err)
		assert.Equal(t, "abc", string(got))
	})
}

func TestStalledPeerBlocksTheWriterForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := net.Pipe()
		conn, written, failed := Wrap(near, time.Minute), make(chan int, 1), make(chan error, 1)
		go func() {
			for total := 0; ; total += 1024 {
				if _, err := conn.Write(make([]byte, 1024)); err != nil {
					written <- total
					failed <- err
					return
				}
			}
		}()
		time.Sleep(59 * time.Second)
		require.Empty(t, written)
		assert.LessOrEqual(t, <-written, 2*limit)
		assert.ErrorIs(t, <-failed, os.ErrDeadlineExceeded)
	})
}
