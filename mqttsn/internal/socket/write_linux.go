package socket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	writeBatch = 128
	// A merged send has at most maxSegments parts, and the kernel refuses one
	// whose parts would need fragmenting, which maxSegment never does on IPv6.
	maxSegments = 52
	maxSegment  = 1232
)

type writer struct {
	canMerge bool
	// spare, if set, sends in place of the bound socket.
	spare    *ipv4.PacketConn
	outgoing [writeBatch]ipv4.Message
	slots    [writeBatch]slot
}

// slot is the reusable storage behind one outgoing message.
type slot struct {
	control [controlSize]byte // first, so that it is aligned for a header
	address net.UDPAddr
	ip      [16]byte
	parts   [][]byte
}

func (c *Conn) write(batch []Datagram, merge bool) (refused int) {
	for len(batch) > 0 {
		messages := c.pack(batch, merge && c.canMerge)
		sent, err := c.send(messages)
		if errors.Is(err, net.ErrClosed) {
			return refused + len(batch)
		}
		if err == nil {
			for _, m := range messages[:sent] {
				batch = batch[len(m.Buffers):]
			}
			continue
		}
		// An error is the first message's, and must not cost the others their turn.
		parts := len(messages[0].Buffers)
		if parts == 1 {
			refused++
		} else {
			c.canMerge = !errors.Is(err, unix.EIO) // the interface cannot split
			refused += c.write(batch[:parts], false)
		}
		batch = batch[parts:]
	}
	return refused
}

// send waits for room only if a new socket cannot be had.
func (c *Conn) send(messages []ipv4.Message) (int, error) {
	sent, err := cmp.Or(c.spare, c.batches).WriteBatch(messages, unix.MSG_DONTWAIT)
	if !errors.Is(err, unix.EAGAIN) {
		return sent, err
	}
	if c.renewSpare() != nil {
		return c.batches.WriteBatch(messages, 0)
	}
	return c.spare.WriteBatch(messages, 0)
}

// pack turns the start of batch into messages for one system call.
func (c *Conn) pack(batch []Datagram, merge bool) []ipv4.Message {
	n := 0
	for ; n < writeBatch && len(batch) > 0; n++ {
		first, s := &batch[0], &c.slots[n]
		s.parts = append(s.parts[:0], first.Data)
		for merge && len(s.parts) < min(len(batch), maxSegments) && mergeable(first, &batch[len(s.parts)]) {
			s.parts = append(s.parts, batch[len(s.parts)].Data)
		}
		batch = batch[len(s.parts):]
		s.ip = first.Remote.Addr().As16()
		s.address = net.UDPAddr{IP: s.ip[:], Port: int(first.Remote.Port()), Zone: first.Remote.Addr().Zone()}
		c.outgoing[n] = ipv4.Message{Buffers: s.parts, Addr: &s.address, OOB: s.controls(first)}
	}
	return c.outgoing[:n]
}

func mergeable(a, b *Datagram) bool {
	return len(a.Data) == len(b.Data) && len(a.Data) <= maxSegment && a.Remote == b.Remote && a.Local == b.Local && a.DSCP == b.DSCP
}

// controls writes the control messages for d. The library's own types allocate, and lack the DSCP.
func (s *slot) controls(d *Datagram) []byte {
	used := 0
	add := func(level, kind int32, size int) []byte {
		space := s.control[used : used+unix.CmsgSpace(size)]
		used += len(space)
		clear(space)
		header := (*unix.Cmsghdr)(unsafe.Pointer(&space[0]))
		header.Level, header.Type = level, kind
		header.SetLen(unix.CmsgLen(size))
		return space[unix.CmsgLen(0):]
	}
	switch {
	case d.DSCP == 0:
	case d.Remote.Addr().Is4():
		binary.NativeEndian.PutUint32(add(unix.SOL_IP, unix.IP_TOS, 4), uint32(d.DSCP)<<2)
	default:
		binary.NativeEndian.PutUint32(add(unix.SOL_IPV6, unix.IPV6_TCLASS, 4), uint32(d.DSCP)<<2)
	}
	switch local := d.Local.As16(); {
	case d.Local.Is4():
		copy(add(unix.SOL_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)[4:], local[12:])
	case d.Local.Is6():
		copy(add(unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo), local[:])
	}
	if len(s.parts) > 1 {
		binary.NativeEndian.PutUint16(add(unix.SOL_UDP, unix.UDP_SEGMENT, 2), uint16(len(d.Data)))
	}
	return s.control[:used]
}
