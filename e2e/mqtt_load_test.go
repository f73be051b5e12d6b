//go:build linux

package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// mqttLoad is a run of 100-byte events in MQTT 3.1.1, from each publisher to every subscriber.
type mqttLoad struct {
	publishers, subscribers int
	qos                     byte
	length                  time.Duration
	// window bounds the events that have not reached every subscriber, so that no broker has cause to lose any.
	window int
	// rate, if set, is the events a second of all publishers together, sent one by one. Otherwise they send batches.
	rate int
}

type mqttLoadResult struct {
	perSecond float64
	lost      int64
	p99       time.Duration
}

const loadPayload = 100

// loadRun is what the clients of one run share.
type loadRun struct {
	mqttLoad
	start    time.Time
	received []atomic.Int64
	progress chan struct{}
	mu       sync.Mutex
	delays   []time.Duration
}

func (l mqttLoad) run(t testing.TB, address string) mqttLoadResult {
	r := &loadRun{mqttLoad: l, start: time.Now(), received: make([]atomic.Int64, l.subscribers), progress: make(chan struct{}, 1)}
	var readers sync.WaitGroup
	var conns []net.Conn
	for i := range l.publishers + l.subscribers {
		w := mqtttest.DialWire(t, address, packet.Connect{Version: packet.V311, CleanStart: true, ClientID: fmt.Sprint("load", i)})
		var count *atomic.Int64
		if i >= l.publishers {
			require.EqualValues(t, l.qos, w.Subscribe("load/+", l.qos))
			count = &r.received[i-l.publishers]
		}
		require.NoError(t, w.SetDeadline(time.Time{}))
		conns = append(conns, w.Conn)
		readers.Go(func() { r.read(w.Conn, count) })
	}
	began := time.Now()
	sent := r.publish(t, conns[:l.publishers])
	r.await(sent)
	elapsed, total := time.Since(began), int64(0)
	for _, conn := range conns {
		conn.Close()
	}
	readers.Wait()
	for i := range r.received {
		total += r.received[i].Load()
	}
	require.NotEmpty(t, r.delays)
	slices.Sort(r.delays)
	return mqttLoadResult{float64(total) / elapsed.Seconds(), sent*int64(l.subscribers) - total, r.delays[len(r.delays)*99/100]}
}

// await reports whether every subscriber got so many events, with no pause of two seconds on the way.
func (r *loadRun) await(count int64) bool {
	for i := range r.received {
		for r.received[i].Load() < count {
			select {
			case <-r.progress:
			case <-time.After(2 * time.Second):
				return false
			}
		}
	}
	return true
}

func (r *loadRun) publish(t testing.TB, conns []net.Conn) (sent int64) {
	batch := max(1, min(500, r.window/2/len(conns)))
	if r.rate > 0 {
		batch = 1
	}
	var data []byte
	p := packet.Publish{Message: message.Message{QoS: r.qos, Payload: make([]byte, loadPayload)}}
	for turn, began := 0, time.Now(); time.Since(began) < r.length && r.await(sent+int64(batch-r.window)); turn++ {
		if r.rate > 0 {
			time.Sleep(time.Until(began.Add(time.Duration(sent) * time.Second / time.Duration(r.rate))))
		}
		p.Topic, data = fmt.Sprint("load/", turn%len(conns)), data[:0]
		binary.BigEndian.PutUint64(p.Payload, uint64(time.Since(r.start)))
		for range batch {
			p.ID = uint16(1 + sent%65535)
			data, sent = p.Append(data, packet.V311), sent+1
		}
		_, err := conns[turn%len(conns)].Write(data)
		require.NoError(t, err)
	}
	return sent
}

// read counts and acknowledges a subscriber's events. With no count it discards a publisher's acknowledgements.
func (r *loadRun) read(conn net.Conn, count *atomic.Int64) {
	buffer, held := make([]byte, 256<<10), 0
	var acks []byte
	var delays []time.Duration
	for {
		n, err := conn.Read(buffer[held:])
		if err != nil {
			break
		}
		if count == nil {
			continue
		}
		data, events, now := buffer[:held+n], int64(0), time.Since(r.start)
		for frame, size, _ := packet.Split(data); size > 0 && size <= len(data); frame, size, _ = packet.Split(data) {
			head, payload := frame.Body[:len(frame.Body)-loadPayload], frame.Body[len(frame.Body)-loadPayload:]
			if r.qos > 0 {
				acks = append(acks, byte(packet.PUBACK)<<4, 2, head[len(head)-2], head[len(head)-1])
			}
			if r.rate > 0 || events == 0 {
				delays = append(delays, now-time.Duration(binary.BigEndian.Uint64(payload)))
			}
			data, events = data[size:], events+1
		}
		if held = copy(buffer, data); len(acks) > 0 {
			_, _ = conn.Write(acks) // the next read fails too
			acks = acks[:0]
		}
		count.Add(events)
		select {
		case r.progress <- struct{}{}:
		default:
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.delays = append(r.delays, delays...)
}
