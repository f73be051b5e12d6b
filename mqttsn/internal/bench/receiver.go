//go:build linux

package main

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/priodex/priodex/mqttsn"
)

const (
	// maxSubscribers is the most messages that sendmmsg takes.
	maxSubscribers = 1024
	firstPort      = 20_000
	batchSize      = 256
	socketBuffer   = 16 << 20
	sweepInterval  = 4 * time.Millisecond
)

var loopback = [4]byte{127, 0, 0, 1}

// message is the kernel's struct mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// transfer is sendmmsg or recvmmsg. Having nothing to do is no error.
func transfer(call uintptr, socket int, messages []message, flags uintptr) (int, error) {
	n, _, errno := unix.Syscall6(call, uintptr(socket), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), flags, 0, 0)
	switch errno {
	case 0:
		return int(n), nil
	case unix.EAGAIN, unix.EINTR:
		return 0, nil
	}
	return 0, errno
}

// arrival is the control message of SO_TIMESTAMPNS.
type arrival struct {
	_  unix.Cmsghdr
	at unix.Timespec
}

// receiver is all the subscribers. It sweeps their sockets with recvmmsg and
// never waits on one, so that no sender pays for waking it. Delays are taken
// from the kernel's time of arrival, which the sweeps do not affect.
type receiver struct {
	sockets  []int
	ports    []uint16
	messages [batchSize]message
	buffers  [batchSize][2 * packetSize]byte
	arrivals [batchSize]arrival

	// received counts the present trial's events, and delays lists theirs if timing is on.
	// Of those, receivedByTop went to the first topClass subscribers.
	received, receivedByTop atomic.Int64
	timing                  bool
	delays                  []time.Duration
}

func newReceiver(subscribers int) (*receiver, error) {
	r := &receiver{}
	for i := range r.messages {
		data := &unix.Iovec{Base: &r.buffers[i][0]}
		data.SetLen(len(r.buffers[i]))
		r.messages[i].Msghdr = unix.Msghdr{Iov: data, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&r.arrivals[i]))}
	}
	for range subscribers {
		if err := r.addSocket(); err != nil {
			r.close()
			return nil, fmt.Errorf("opening a subscriber's socket: %w", err)
		}
	}
	return r, nil
}

func (r *receiver) addSocket() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	port := firstPort + len(r.sockets)
	r.sockets, r.ports = append(r.sockets, socket), append(r.ports, uint16(port))
	return errors.Join(unix.Bind(socket, &unix.SockaddrInet4{Addr: loopback, Port: port}),
		unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer))
}

func (r *receiver) close() {
	for _, socket := range r.sockets {
		unix.Close(socket)
	}
}

func (r *receiver) subscribe() error {
	connect := func(i int) mqttsn.Packet {
		return mqttsn.Packet{Type: mqttsn.Connect, Flags: mqttsn.Flags{CleanSession: true}, Duration: 3600, ClientID: fmt.Sprint("subscriber", i)}
	}
	if err := r.ask(connect, mqttsn.ConnAck); err != nil {
		return err
	}
	return r.ask(func(int) mqttsn.Packet { return mqttsn.Packet{Type: mqttsn.Subscribe, MessageID: 1, Topic: topicName} }, mqttsn.SubAck)
}

// ask has every subscriber repeat a request until it is accepted.
func (r *receiver) ask(request func(subscriber int) mqttsn.Packet, answer mqttsn.Type) error {
	const retry = time.Second
	sent, done := make([]time.Time, len(r.sockets)), map[int]bool{}
	for deadline := time.Now().Add(patience); len(done) < len(r.sockets); time.Sleep(sweepInterval) {
		if time.Now().After(deadline) {
			return fmt.Errorf("only %d subscribers got their %v", len(done), answer)
		}
		for i, socket := range r.sockets {
			n, _, _ := unix.Recvfrom(socket, r.buffers[0][:], unix.MSG_DONTWAIT)
			if p, err := mqttsn.Decode(r.buffers[0][:max(n, 0)]); err == nil && p.Type == answer && p.Code == mqttsn.Accepted {
				done[i] = true
			}
			if !done[i] && time.Since(sent[i]) > retry {
				p := request(i)
				datagram, _ := p.AppendBinary(nil)
				if err := unix.Sendto(socket, datagram, 0, &unix.SockaddrInet4{Addr: loopback, Port: gatewayPort}); err != nil {
					return err
				}
				sent[i] = time.Now()
			}
		}
	}
	return nil
}

func (r *receiver) setTiming(on bool) (err error) {
	r.timing, r.delays = on, nil
	value, room := 0, 0
	if on {
		value, room = 1, int(unsafe.Sizeof(arrival{}))
	}
	for i := range r.messages {
		r.messages[i].SetControllen(room)
	}
	for _, socket := range r.sockets {
		err = errors.Join(err, unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, value))
	}
	return err
}

// sweep reads what has arrived, and returns how many datagrams that was.
func (r *receiver) sweep(trial uint32) (datagrams int, err error) {
	for i, socket := range r.sockets {
		for n := batchSize; n == batchSize; datagrams += n {
			if n, err = transfer(unix.SYS_RECVMMSG, socket, r.messages[:], unix.MSG_DONTWAIT); err != nil {
				return datagrams, fmt.Errorf("recvmmsg: %w", err)
			}
			events := r.count(n, trial)
			if r.received.Add(events); i < topClass {
				r.receivedByTop.Add(events)
			}
		}
	}
	return datagrams, nil
}

func (r *receiver) count(datagrams int, trial uint32) (events int64) {
	for i := range datagrams {
		p, err := mqttsn.Decode(r.buffers[i][:r.messages[i].length])
		if err != nil || p.Type != mqttsn.Publish || len(p.Data) != payloadSize {
			continue
		}
		if itsTrial, sent := readStamp(p.Data); itsTrial == trial {
			if events++; r.timing {
				r.delays = append(r.delays, time.Duration(r.arrivals[i].at.Nano()-sent))
			}
		}
	}
	return events
}
