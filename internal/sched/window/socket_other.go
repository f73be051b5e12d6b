//go:build !linux

package window

import "net"

func reader(net.Conn) func() (counters, bool) { return nil }
