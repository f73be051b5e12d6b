package gateway

import (
	"context"
	"time"

	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/internal/socket"
)

const (
	// batchSize bounds the packets taken from the core at once. Batches grow
	// only while the gateway is behind, which is when they pay.
	batchSize = 4096
	// sendBuffer is flushed when it might not hold another packet.
	sendBuffer = 256 << 10
)

// sendLoop is the only caller of collect, so packets leave in the core's order.
// It encodes and sends outside the lock, while the next events are fanned out.
func (g *Gateway) sendLoop(ctx context.Context) {
	out, timer := newSender(g.conn), time.NewTimer(0)
	defer timer.Stop()
	var batch []outgoing
	var armed, next time.Duration
	for failed := 0; ctx.Err() == nil; {
		g.hub.Lock()
		g.core.Discards[route.SendFailed] += uint64(failed)
		batch, next = g.core.collect(batch)
		// A switch must see each event as a packet of its own.
		now, merge := g.core.Now, !g.core.Switched()
		g.hub.Unlock()

		if failed = out.send(batch, merge); failed > 0 {
			continue
		}
		if next < armed || armed <= now {
			armed = next
			timer.Reset(next - now)
		}
		select {
		case <-g.wake:
		case <-timer.C:
			armed = 0
		case <-ctx.Done():
		}
	}
	g.hub.Lock()
	batch, undelivered := g.core.farewell()
	g.hub.Unlock()
	out.send(batch, false)
	if undelivered > 0 {
		g.logger.Warn("the gateway stopped with QoS 1 or 2 events undelivered", "count", undelivered)
	}
}

func (g *Gateway) wakeSender() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

// farewell tells the connected clients that the gateway is stopping, so that they need not wait to find out.
func (c *core) farewell() (batch []outgoing, undelivered int) {
	data, _ := (&mqttsn.Packet{Type: mqttsn.Disconnect}).AppendBinary(nil) // cannot fail
	for _, s := range c.byID {
		for _, q := range s.client.Waiting() {
			if q.Reliable() && s.kept == nil {
				undelivered += q.Len()
			}
		}
		if s.flight.stage == awaitingAck && s.kept == nil {
			undelivered++
		}
		if s.listening() {
			batch = append(batch, outgoing{peer: s.peer, data: data, encoded: true})
		}
	}
	return batch, undelivered
}

// sender turns batches into datagrams, reusing its storage.
type sender struct {
	conn      *socket.Conn
	buffer    []byte
	datagrams []socket.Datagram
	// firsts and following link each peer's packets in a batch.
	firsts, following []int32
}

func newSender(conn *socket.Conn) *sender {
	return &sender{conn: conn, buffer: make([]byte, 0, sendBuffer)}
}

// send returns how many packets could not be sent. With merge it puts each
// peer's packets together, so that the socket can send them as one.
func (s *sender) send(batch []outgoing, merge bool) (failed int) {
	s.firsts, s.following = s.firsts[:0], s.following[:0]
	for i := range batch {
		to := batch[i].peer
		s.following = append(s.following, -1)
		if merge && to.lastInBatch > 0 {
			s.following[to.lastInBatch-1] = int32(i)
		} else {
			s.firsts = append(s.firsts, int32(i))
		}
		to.lastInBatch = int32(i) + 1
	}
	for _, i := range s.firsts {
		batch[i].peer.lastInBatch = 0
		for ; i >= 0; i = s.following[i] {
			if cap(s.buffer)-len(s.buffer) < mqttsn.MaxLength {
				failed += s.flush(merge)
			}
			if !s.add(&batch[i]) {
				failed++
			}
		}
	}
	clear(batch)
	return failed + s.flush(merge)
}

func (s *sender) add(out *outgoing) bool {
	to, start := out.peer, len(s.buffer)
	s.buffer = out.appendTo(s.buffer)
	data := s.buffer[start:]
	if to.tunnel != nil {
		return to.tunnel.send(data, out.dscp)
	}
	s.datagrams = append(s.datagrams, socket.Datagram{Remote: to.remote, Local: to.local, DSCP: out.dscp, Data: data})
	return true
}

// appendTo encodes the packet. The core has checked that it fits, so that cannot fail.
func (out *outgoing) appendTo(b []byte) []byte {
	if node := out.peer.node; node != "" {
		b, _ = mqttsn.Envelope{Node: []byte(node)}.AppendBinary(b)
	}
	if out.encoded {
		return append(b, out.data...)
	}
	p := mqttsn.Packet{Type: mqttsn.Publish, Flags: out.flags, TopicID: out.topicID, MessageID: out.messageID, Data: out.data}
	b, _ = p.AppendBinary(b)
	return b
}

func (s *sender) flush(merge bool) (failed int) {
	failed = s.conn.Write(s.datagrams, merge)
	s.buffer, s.datagrams = s.buffer[:0], s.datagrams[:0]
	return failed
}
