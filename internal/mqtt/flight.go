package mqtt

import (
	"cmp"
	"maps"
	"math"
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
	c := s.conn
	if item.Again {
		f := s.flights[item.Tag]
		f.returned, f.counted = false, true
		s.flights[item.Tag] = f
	} else {
		if len(s.flights) == math.MaxUint16 {
			return 0
		}
		for taken := true; taken; {
			s.lastID = s.lastID%math.MaxUint16 + 1
			_, taken = s.flights[s.lastID]
		}
		item.Tag = s.lastID
		s.launch(stream, item, false)
		s.kept.Sent(item.Event, item.QoS, item.Tag)
	}
	c.countInFlight(1, len(item.Payload))
	return item.Tag
}

// launch records a flight. A restored one was sent by an earlier process.
func (s *session) launch(stream *route.Stream, item sched.Item, restored bool) {
	if s.flights == nil {
		s.flights = map[uint16]flight{}
	}
	if stream != nil {
		stream.Pinned++
	}
	s.sends++
	s.lastID, s.flights[item.Tag] = item.Tag, flight{stream: stream, item: item, order: s.sends, counted: !restored}
}

func (c *conn) countInFlight(events, bytes int) {
	c.inFlight, c.inFlightBytes = c.inFlight+events, c.inFlightBytes+bytes
	c.session.reliable.SetBlocked(c.inFlight >= c.sendMaximum || c.inFlightBytes >= maxInFlightBytes)
}

// awaitsResend reports whether an item that came back to its queue is still to be sent.
func (s *session) awaitsResend(item *sched.Item) bool {
	f := s.flights[item.Tag]
	return f.returned && f.item.Event == item.Event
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
	f := s.flights[id]
	if s.arrived(&f); f.counted {
		s.conn.countInFlight(-1, 0)
	}
	delete(s.flights, id)
	s.kept.Done(id)
}

// acknowledged handles a PUBACK, PUBREC or PUBCOMP. One that fits no flight is left over from an earlier connection.
func (c *conn) acknowledged(ack packet.Ack) {
	s := c.session
	f, found := s.flights[ack.ID]
	switch {
	case !found && ack.Kind == packet.PUBREC && !ack.Reason.Failed():
		c.replyAck(packet.Ack{Kind: packet.PUBREL, ID: ack.ID, Reason: packet.PacketIDNotFound})
	case !found, (ack.Kind == packet.PUBACK) != (f.item.QoS == 1), ack.Kind == packet.PUBCOMP && f.stream != nil:
		c.table.Discard(route.Unexpected)
	case ack.Kind == packet.PUBREC && !ack.Reason.Failed():
		s.arrived(&f)
		s.flights[ack.ID] = f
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

func (s *session) flightsInOrder() []flight {
	return slices.SortedFunc(maps.Values(s.flights), func(a, b flight) int { return cmp.Compare(a.order, b.order) })
}

// returnFlights puts the events that may not have arrived back at the front of their queues.
func (s *session) returnFlights() {
	for _, q := range slices.Clone(s.client.Waiting()) { // so that none is there twice
		if q.At(0).Again {
			q.Drain(nil, func(item *sched.Item) bool { return item.Again })
		}
	}
	for _, f := range slices.Backward(s.flightsInOrder()) {
		if f.counted, f.returned = false, f.stream != nil; f.returned {
			q := f.stream.Queue(true)
			q.Move(s.Lane(f.stream, true))
			q.Return(f.item)
		}
		s.flights[f.item.Tag] = f
	}
}

// repeatReleases goes on with the QoS 2 exchanges that had got past PUBREC.
func (s *session) repeatReleases() {
	for _, f := range s.flightsInOrder() {
		if f.stream == nil {
			s.conn.sendRelease(f.item.Tag)
		}
	}
}
