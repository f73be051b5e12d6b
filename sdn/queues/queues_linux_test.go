package queues

import (
	"bytes"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

func tc(t *testing.T) string {
	var text string
	for _, object := range []string{"qdisc", "class", "filter"} {
		text += testenv.Run(t, "tc", object, "show", "dev", "lo")
	}
	return text
}

func TestSetIsRepeatableAndReversible(t *testing.T) {
	testenv.Need(t, "tc")
	testenv.Isolated(t, func(t *testing.T) {
		before := tc(t)
		link := plan.Link{Bandwidth: 320e3, Buffer: 700}
		require.NoError(t, Set("lo", link))
		want := tc(t)
		assert.Contains(t, want, "class htb 1:7000 root rate 320Kbit ceil 320Kbit")
		assert.Contains(t, want, "class htb 1:3 parent 1:7000 leaf 103: prio 3 rate 8bit ceil 320Kbit")
		assert.Contains(t, want, "qdisc pfifo 103: parent 1:3 limit 100p")
		require.NoError(t, Set("lo", link))
		assert.Equal(t, want, tc(t))

		require.NoError(t, Set("lo", plan.Link{Bandwidth: 40e9, Priorities: 1}))
		status, err := Show("lo")
		require.NoError(t, err)
		assert.EqualValues(t, 40e9, status.Bandwidth)
		assert.Equal(t, Queue{Class: 0, DSCP: 34, Limit: 2000}, status.Queues[1])
		assert.Empty(t, status.Warning)
		testenv.Run(t, "tc", "filter", "del", "dev", "lo", "parent", "1:")
		require.NoError(t, Set("lo", link))
		assert.Equal(t, want, tc(t))

		for range 2 {
			require.NoError(t, Remove("lo"))
			assert.Equal(t, before, tc(t))
		}
		_, err = Show("lo")
		assert.ErrorIs(t, err, ErrNotSet)
	})
}

func TestRefusals(t *testing.T) {
	testenv.Need(t, "tc")
	testenv.Isolated(t, func(t *testing.T) {
		link := plan.Link{Bandwidth: 1e6}
		assert.EqualError(t, Set("wlan9", link), `interface "wlan9": this host has no such interface`)
		assert.ErrorContains(t, Set("a-name-that-is-too-long", link), "no such interface")
		assert.ErrorContains(t, Set("lo", plan.Link{}), "at least 8 bit/s")
		assert.ErrorContains(t, Set("lo", plan.Link{Bandwidth: 1e6, Priorities: 9}), "for 7 priorities, not 9")

		testenv.Run(t, "tc", "qdisc", "add", "dev", "lo", "root", "handle", "1:", "htb", "default", "1")
		theirs := tc(t)
		assert.ErrorContains(t, Set("lo", link), "already has a htb qdisc that is not ours")
		require.NoError(t, Remove("lo"))
		assert.Equal(t, theirs, tc(t))
	})
}

func dialClass(t *testing.T, to net.Addr, class int) net.Conn {
	conn, err := net.Dial("udp", to.String())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	tos := 1 // an ECN bit, which is no part of the code point
	marks := policy.Marks{}.WithDefaults()
	if class >= 0 {
		tos |= marks.Classes[class] << 2
	}
	tos |= map[int]int{Control: marks.Control, Surplus: marks.Surplus, Management: marks.Management}[class] << 2
	if to.(*net.UDPAddr).IP.To4() != nil {
		require.NoError(t, ipv4.NewConn(conn).SetTOS(tos))
	} else {
		require.NoError(t, ipv6.NewConn(conn).SetTrafficClass(tos))
	}
	return conn
}

func TestClassesLeaveInOrderAtTheLinksRate(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		const each, size, bandwidth = 5, 200, 1e6
		for _, host := range []string{"127.0.0.1", "[::1]"} {
			link := plan.Link{Bandwidth: bandwidth, Buffer: 7 * each}
			require.NoError(t, Set("lo", link))
			receiver, err := net.ListenPacket("udp", host+":0")
			require.NoError(t, err)
			require.NoError(t, receiver.SetReadDeadline(time.Now().Add(testenv.Patience)))
			receive := func() int {
				b := make([]byte, 1)
				_, _, err := receiver.ReadFrom(b)
				require.NoError(t, err)
				return int(int8(b[0]))
			}
			senders := map[int]net.Conn{}
			send := func(class, size int) {
				_, err := senders[class].Write(bytes.Repeat([]byte{byte(class)}, size))
				require.NoError(t, err)
			}
			served := order()[:1+policy.MarkedClasses]
			for _, class := range served {
				senders[class] = dialClass(t, receiver.LocalAddr(), class)
				send(class, size) // uses up the leaf's own rate
				receive()
			}

			// One huge packet holds the link for half a second, while the queues fill.
			began := time.Now()
			send(Control, 62500)
			receive()
			var want, got []int
			for _, class := range slices.Backward(served) {
				for range each + 2 {
					send(class, size)
				}
				want = append(slices.Repeat([]int{class}, each), want...)
			}
			link.Buffer *= 2
			require.NoError(t, Set("lo", link), "a change keeps what is waiting")
			for range want {
				got = append(got, receive())
			}
			assert.Equal(t, want, got)
			assert.Greater(t, time.Since(began).Seconds(), 8*float64(62500+len(want)*size)/bandwidth)
			status, err := Show("lo")
			require.NoError(t, err)
			assert.Equal(t, [2]uint64{1 + each, 2}, [2]uint64{status.Queues[7].Packets, status.Queues[7].Drops})
			receiver.Close()
			require.NoError(t, Remove("lo"))
		}
	})
}
