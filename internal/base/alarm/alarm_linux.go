package alarm

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Alarm calls a function at the time last set. An idle Go process rounds its
// timers up to a millisecond, so this one is a timerfd, which the poller sees at once.
type Alarm struct {
	fd   int
	file *os.File
	done chan struct{}
}

// New returns an alarm that is not set yet, and that will call ring.
func New(ring func()) (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	a := &Alarm{fd: fd, file: os.NewFile(uintptr(fd), "timerfd"), done: make(chan struct{})}
	go func() {
		defer close(a.done)
		var expirations [8]byte
		for {
			if _, err := a.file.Read(expirations[:]); err != nil {
				return
			}
			ring()
		}
	}()
	return a, nil
}

// Set has the alarm ring once, after wait, in place of any earlier setting.
func (a *Alarm) Set(wait time.Duration) {
	// Zero would disarm it, and a positive time cannot fail.
	_ = unix.TimerfdSettime(a.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(wait, 1)))}, nil)
}

// Close releases the alarm, which must not be set again.
func (a *Alarm) Close() {
	a.file.Close()
	<-a.done
}
