//go:build linux

package sdn

import (
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync/atomic"

	"github.com/stretchr/testify/require"
)

// relay stands in the control channel between a controller and the real bridge.
type relay struct {
	settings Settings
	// cut loses everything in both directions, as a pulled cable does.
	cut atomic.Bool
}

// relay passes each of the controller's messages to tap, which may change it or hold it up.
func (s *site) relay(tap func(message)) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(s.t, err)
	s.t.Cleanup(func() { listener.Close() })
	r := &relay{settings: s.dialling()}
	r.settings.Dial = []string{listener.Addr().String()}
	go func() {
		for {
			controller, err := listener.Accept()
			if err != nil {
				return
			}
			bridge, err := net.Dial("unix", strings.TrimPrefix(s.Socket(), "unix:"))
			if err != nil {
				controller.Close()
				continue
			}
			go r.pass(bridge, controller, tap)
			go r.pass(controller, bridge, func(message) {})
		}
	}()
	return r
}

func (r *relay) pass(to, from net.Conn, tap func(message)) {
	defer to.Close()
	for {
		m := make(message, 8)
		if _, err := io.ReadFull(from, m); err != nil {
			return
		}
		m = append(m, make([]byte, binary.BigEndian.Uint16(m[2:])-8)...)
		if _, err := io.ReadFull(from, m[8:]); err != nil {
			return
		}
		if tap(m); !r.cut.Load() {
			_, _ = to.Write(m) // the other direction notices a closed socket
		}
	}
}

// message is one OpenFlow message.
type message []byte

func (m message) isExtension() bool { return m[1] == 4 }

func (m message) isBundled() bool { return m.isExtension() && binary.BigEndian.Uint32(m[12:]) == 2301 }

func (m message) isCommit() bool { return m.isExtension() && !m.isBundled() && m[21] == 4 }

// isChange reports whether the message changes a rule, group or meter.
func (m message) isChange() bool { return m.isBundled() || m[1] == 14 || m[1] == 15 || m[1] == 29 }
