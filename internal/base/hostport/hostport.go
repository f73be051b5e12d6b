// Package hostport reads the host:port addresses of settings, without looking names up.
package hostport

import (
	"net"
	"net/netip"
	"strconv"
)

// Host returns the host of an address, and whether the address is a host, which may be empty, and a port number.
func Host(address string) (host string, ok bool) {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return host, err == nil
}

// IsLoopback reports whether only this machine can reach a listener on host.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
