package mqtt

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// poller watches the sockets of connections that have no reader. It is an epoll
// set, which the runtime in turn watches as it would a socket.
type poller struct {
	file *os.File
	fd   int
}

// newPoller returns nil if there is none to be had. Every connection then keeps its reader.
func newPoller() *poller {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil
	}
	if unix.SetNonblock(fd, true) != nil {
		unix.Close(fd)
		return nil
	}
	return &poller{os.NewFile(uintptr(fd), "epoll"), fd}
}

// watch has a socket reported once, under the key that it returns, when it has bytes or has ended.
func (p *poller) watch(socket syscall.RawConn, again bool) (key int32, ok bool) {
	operation := unix.EPOLL_CTL_ADD
	if again {
		operation = unix.EPOLL_CTL_MOD
	}
	err := socket.Control(func(fd uintptr) {
		key = int32(fd)
		ok = unix.EpollCtl(p.fd, operation, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: key}) == nil
	})
	return key, ok && err == nil
}

// run reports sockets until the poller is closed.
func (p *poller) run(ready func(keys []int32)) {
	set, err := p.file.SyscallConn()
	if err != nil {
		return
	}
	events, keys := make([]unix.EpollEvent, 128), []int32(nil)
	wait := func(fd uintptr) bool {
		n, err := unix.EpollWait(int(fd), events, 0)
		keys = keys[:0]
		for _, event := range events[:max(n, 0)] {
			keys = append(keys, event.Fd)
		}
		return n > 0 || err != nil
	}
	for set.Read(wait) == nil {
		ready(keys)
	}
}

func (p *poller) close() { p.file.Close() }
