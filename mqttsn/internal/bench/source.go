//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"time"
	"unsafe"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"
	"golang.org/x/sys/unix"

	"github.com/priodex/priodex/mqttsn"
)

const (
	topicName   = "bench/events"
	payloadSize = 100
	// packetSize is that of an event's MQTT-SN PUBLISH.
	packetSize = 7 + payloadSize
)

// A payload starts with the number of its trial and the time at which it was sent.
func stamp(packet []byte, trial uint32) {
	payload := packet[len(packet)-payloadSize:]
	binary.BigEndian.PutUint32(payload, trial)
	binary.BigEndian.PutUint64(payload[4:], uint64(time.Now().UnixNano()))
}

func readStamp(payload []byte) (trial uint32, unixNano int64) {
	return binary.BigEndian.Uint32(payload), int64(binary.BigEndian.Uint64(payload[4:]))
}

// source makes events, each of which every subscriber should get.
type source interface {
	emit(events int, trial uint32) error
	io.Closer
}

// publisher is an MQTT client that writes many events at once.
type publisher struct {
	net.Conn
	packet, out []byte
}

func dialPublisher(address string) (*publisher, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	hello := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	hello.ClientIdentifier, hello.CleanSession = "publisher", true
	if code, _ := mqtt.ConnectMQTT(conn, hello, 4); code != packets.Accepted {
		conn.Close()
		return nil, fmt.Errorf("connecting to the broker: %w", packets.ConnErrors[code])
	}
	var packet bytes.Buffer
	publish := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
	publish.TopicName, publish.Payload = topicName, make([]byte, payloadSize)
	err = publish.Write(&packet)
	return &publisher{Conn: conn, packet: packet.Bytes()}, err
}

func (p *publisher) emit(events int, trial uint32) error {
	stamp(p.packet, trial)
	p.out = p.out[:0]
	for range events {
		p.out = append(p.out, p.packet...)
	}
	_, err := p.Write(p.out)
	return err
}

// bareLoop sends finished packets straight to the subscribers, with no broker and no gateway.
type bareLoop struct {
	socket      int
	packet      []byte
	subscribers int
	messages    []message // whole rounds of the subscribers
}

func newBareLoop(r *receiver) (*bareLoop, error) {
	b := &bareLoop{subscribers: len(r.sockets)}
	b.packet, _ = (&mqttsn.Packet{Type: mqttsn.Publish, TopicID: 1, Data: make([]byte, payloadSize)}).AppendBinary(nil)
	data := &unix.Iovec{Base: &b.packet[0]}
	data.SetLen(len(b.packet))
	for i := range maxSubscribers / b.subscribers * b.subscribers {
		to := &unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: loopback}
		binary.BigEndian.PutUint16((*[2]byte)(unsafe.Pointer(&to.Port))[:], r.ports[i%b.subscribers])
		b.messages = append(b.messages, message{Msghdr: unix.Msghdr{Name: (*byte)(unsafe.Pointer(to)), Namelen: unix.SizeofSockaddrInet4, Iov: data, Iovlen: 1}})
	}
	var err error
	b.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	return b, err
}

func (b *bareLoop) emit(events int, trial uint32) error {
	stamp(b.packet, trial)
	for left, next := events*b.subscribers, 0; left > 0; {
		n, err := transfer(unix.SYS_SENDMMSG, b.socket, b.messages[next:min(next+left, len(b.messages))], 0)
		if err != nil {
			return fmt.Errorf("sendmmsg: %w", err)
		}
		left, next = left-n, (next+n)%len(b.messages)
	}
	return nil
}

func (b *bareLoop) Close() error { return unix.Close(b.socket) }
