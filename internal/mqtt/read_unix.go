//go:build unix

package mqtt

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
)

const readSize = 64 << 10

var readBuffers = sync.Pool{New: func() any { return new([readSize]byte) }}

// socketSource reads plain TCP, and holds a buffer only while there are bytes to read.
type socketSource struct {
	socket syscall.RawConn
	// attempt is try, bound once. The rest are its arguments and results.
	attempt func(fd uintptr) bool
	in      *input
	buffer  *[readSize]byte
	data    []byte
	err     error
}

func newSource(stream net.Conn) source {
	if tcp, ok := stream.(*net.TCPConn); ok {
		if socket, err := tcp.SyscallConn(); err == nil {
			s := &socketSource{socket: socket}
			s.attempt = s.try
			return s
		}
	}
	return &streamSource{Conn: stream}
}

func (s *socketSource) read(in *input) ([]byte, error) {
	s.in = in
	if err := s.socket.Read(s.attempt); err != nil {
		return nil, err
	}
	return s.data, s.err
}

func (s *socketSource) try(fd uintptr) bool {
	s.buffer = readBuffers.Get().(*[readSize]byte)
	for data := s.in.continued(s.buffer[:]); ; {
		n, err := syscall.Read(int(fd), data[len(data):cap(data)])
		switch {
		case errors.Is(err, syscall.EINTR):
			continue
		case errors.Is(err, syscall.EAGAIN):
			s.done()
			return false
		case n == 0:
			err = io.EOF
		}
		s.data, s.err = data[:len(data)+max(n, 0)], err
		return true
	}
}

func (s *socketSource) done() {
	if s.buffer != nil {
		readBuffers.Put(s.buffer)
	}
	s.buffer, s.data = nil, nil
}
