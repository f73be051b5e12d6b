//go:build !unix

package mqtt

import "net"

func newSource(stream net.Conn) source { return &streamSource{Conn: stream} }
