//go:build unix

package service

import (
	"net"
	"syscall"
)

// markAnswers gives a DSCP to all that a listener's connections send, their handshakes included.
func markAnswers(listener net.Listener, mark int) {
	if raw, err := listener.(*net.TCPListener).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // unmarked answers still share the queue of other traffic
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_TOS, mark<<2)
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS, mark<<2)
		})
	}
}
