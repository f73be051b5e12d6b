package socket

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func open(t *testing.T) *Conn {
	c, err := Listen("127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func TestBatchArrivesWholeAndInOrderDespiteRefusals(t *testing.T) {
	for _, merge := range []bool{false, true} {
		from, to := open(t), open(t)
		nowhere := netip.AddrPortFrom(to.Addr().Addr(), 0)
		var batch []Datagram
		var want [][]byte
		for _, run := range []struct {
			remote       netip.AddrPort
			count, bytes int
		}{{to.Addr(), 70, 10}, {nowhere, 3, 10}, {to.Addr(), 2, 5}, {to.Addr(), 1, 70_000}, {to.Addr(), 3, 2000}, {to.Addr(), 70, 1}} {
			for range run.count {
				data := bytes.Repeat([]byte{byte(len(batch))}, run.bytes)
				batch = append(batch, Datagram{Remote: run.remote, Data: data})
				if run.remote != nowhere && run.bytes < maxDatagram {
					want = append(want, data)
				}
			}
		}
		require.Equal(t, 4, from.Write(batch, merge))
		var got [][]byte
		for len(got) < len(want) {
			received, err := to.Read()
			require.NoError(t, err)
			for _, d := range received {
				assert.Equal(t, from.Addr(), d.Remote)
				got = append(got, bytes.Clone(d.Data))
			}
		}
		assert.Equal(t, want, got)
	}
}
