package mqtttest

import (
	"bufio"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/mqtt/packet"
)

// Verdict is what a censor does with a client's packet.
type Verdict int

// The verdicts.
const (
	Pass Verdict = iota
	Ignore
	HangUp
)

// Censor stands in front of a broker until the test ends, and gives it dislikes
// that it does not announce. It returns the address to dial.
func Censor(t testing.TB, broker string, judge func(packet.Packet) Verdict) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	var accepting, serving sync.WaitGroup
	var conns []net.Conn
	accepting.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", broker)
			if err != nil {
				near.Close()
				continue
			}
			conns = append(conns, near, far)
			serving.Go(func() {
				_, _ = io.Copy(near, far)
				far.Close()
				_ = near.(*net.TCPConn).CloseWrite()
			})
			serving.Go(func() {
				censor(near, far, judge)
				_ = far.(*net.TCPConn).CloseWrite() // the broker still answers what it has had
				_, _ = io.Copy(io.Discard, near)
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		for _, conn := range conns {
			conn.Close()
		}
		serving.Wait()
	})
	return listener.Addr().String()
}

func censor(near, far net.Conn, judge func(packet.Packet) Verdict) {
	var version packet.Version
	for reader := bufio.NewReader(near); ; {
		p, err := packet.Read(reader, version, packet.MaxSize)
		if err != nil {
			return
		}
		if hello, ok := p.(*packet.Connect); ok {
			version = hello.Version
		}
		switch judge(p) {
		case HangUp:
			return
		case Pass:
			_, _ = far.Write(p.Append(nil, version)) // the other direction sees a failure
		}
	}
}
