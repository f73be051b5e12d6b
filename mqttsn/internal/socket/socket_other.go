//go:build !linux

package socket

import (
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

type reader struct {
	buffer [maxDatagram]byte
	batch  [1]Datagram
}

type writer struct{ dscp uint8 }

func (c *Conn) prepare() error { return nil }

func (c *Conn) closeSpare() {}

func (c *Conn) read() ([]Datagram, error) {
	n, remote, err := c.udp.ReadFromUDPAddrPort(c.buffer[:])
	if err != nil {
		return nil, err
	}
	c.batch[0] = Datagram{Remote: unmap(remote), Data: c.buffer[:n]}
	return c.batch[:], nil
}

func (c *Conn) write(batch []Datagram, _ bool) (refused int) {
	for _, d := range batch {
		if d.DSCP != c.dscp {
			// One of the two may not suit the socket's IP version, and Windows has neither.
			_ = ipv4.NewConn(c.udp).SetTOS(int(d.DSCP) << 2)
			_ = ipv6.NewConn(c.udp).SetTrafficClass(int(d.DSCP) << 2)
			c.dscp = d.DSCP
		}
		if _, err := c.udp.WriteToUDPAddrPort(d.Data, d.Remote); err != nil {
			refused++
		}
	}
	return refused
}
