package mqtt

import (
	"slices"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
)

// maxInFlightBytes bounds the payloads that a connection has been sent and has not acknowledged.
const maxInFlightBytes = 8 << 20

// flight is a QoS 1 or 2 event that has been sent, and whose exchange is not complete.
type flight struct {
	// stream and the item's Event are nil once the client has said PUBREC.
	stream *route.Stream
	item   sched.Item
	// order is that of the first sending.
	order uint64
	// returned is set while the item waits in its queue to be sent again, and
	// counted while it counts against the present connection's Receive Maximum.
	returned, counted bool
}

// start gives an item that is being sent its packet id, or 0 if none is free.
func (s *session) start(stream *route.Stream, item sched.Item) uint16 {
	if item.Again {
		f := s.flights.get(item.Tag)
		f.returned, f.counted = false, true
	} else {
		if item.Tag = s.flights.nextID(); item.Tag == 0 {
			return 0
		}
		s.launch(stream, item, false)
		s.kept.Sent(item.Event, item.QoS, item.Tag)
	}
	s.conn.countInFlight(1, len(item.Payload))
	return item.Tag
}

// launch records a flight. A restored one was sent by an earlier process.
func (s *session) launch(stream *route.Stream, item sched.Item, restored bool) {
	if stream != nil {
		stream.Pinned++
	}
	s.sends++
	s.flights.add(flight{stream: stream, item: item, order: s.sends, counted: !restored})
}

func (c *conn) countInFlight(events, bytes int) {
	c.inFlight, c.inFlightBytes = c.inFlight+events, c.inFlightBytes+bytes
	c.session.reliable.SetBlocked(c.inFlight >= c.sendMaximum || c.inFlightBytes >= maxInFlightBytes)
}

// awaitsResend reports whether an item that came back to its queue is still to be sent.
func (s *session) awaitsResend(item *sched.Item) bool {
	f := s.flights.get(item.Tag)
	return f != nil && f.returned && f.item.Event == item.Event
}

// arrived lets go of a flight's event.
func (s *session) arrived(f *flight) {
	if f.stream == nil {
		return
	}
	if f.counted {
		s.conn.countInFlight(0, -len(f.item.Payload))
	}
	f.stream.Pinned--
	f.stream, f.item.Event, f.returned = nil, nil, false
}

// land ends a flight.
func (s *session) land(id uint16) {
	f := s.flights.get(id)
	if s.arrived(f); f.counted {
		s.conn.countInFlight(-1, 0)
	}
	s.flights.remove(f)
	s.kept.Done(id)
}

// acknowledged handles a PUBACK, PUBREC or PUBCOMP. One that fits no flight is left over from an earlier connection.
func (c *conn) acknowledged(ack packet.Ack) {
	s := c.session
	switch f := s.flights.get(ack.ID); {
	case f == nil && ack.Kind == packet.PUBREC && !ack.Reason.Failed():
		c.replyAck(packet.Ack{Kind: packet.PUBREL, ID: ack.ID, Reason: packet.PacketIDNotFound})
	case f == nil, (ack.Kind == packet.PUBACK) != (f.item.QoS == 1), ack.Kind == packet.PUBCOMP && f.stream != nil:
		c.table.Discard(route.Unexpected)
	case ack.Kind == packet.PUBREC && !ack.Reason.Failed():
		s.arrived(f)
		s.kept.Arrived(ack.ID)
		c.sendRelease(ack.ID)
	default:
		s.land(ack.ID)
	}
}

// sendRelease says PUBREL once the disk knows that the event must not be sent again.
func (c *conn) sendRelease(id uint16) {
	release := packet.Ack{Kind: packet.PUBREL, ID: id}
	if c.session.kept == nil {
		c.replyAck(release)
		return
	}
	c.replyBytes += publishOverhead // so that a client cannot pile them up
	c.store.After(func(error) { c.replyAck(release) })
}

// returnFlights puts the events that may not have arrived back at the front of their queues.
func (s *session) returnFlights() {
	for _, q := range slices.Clone(s.client.Waiting()) { // so that none is there twice
		if q.At(0).Again {
			q.Drain(nil, func(item *sched.Item) bool { return item.Again })
		}
	}
	for _, f := range slices.Backward(s.flights.inOrder()) {
		if f.counted, f.returned = false, f.stream != nil; f.returned {
			q := f.stream.Queue(true)
			q.Move(s.Lane(f.stream, true))
			q.Return(f.item)
		}
	}
}

// repeatReleases goes on with the QoS 2 exchanges that had got past PUBREC.
func (s *session) repeatReleases() {
	for _, f := range s.flights.inOrder() {
		if f.stream == nil {
			s.conn.sendRelease(f.item.Tag)
		}
	}
}
