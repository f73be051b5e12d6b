package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

const (
	longestTick = 100 * time.Millisecond
	// batchesAhead lets the socket be read while a callback runs.
	batchesAhead = 4
)

// session is the feed's work on one connection.
type session struct {
	*feed
	conn net.Conn

	request     *request
	requestID   uint16
	requestSent time.Time
	lastEventID uint16

	pingSent time.Time
	pinging  bool
	quiet    bool          // no retained, QoS 1 or QoS 2 event since the ping
	silence  time.Duration // counted in ticks, so that a slow callback is not the broker's fault
	retried  time.Time

	events  []Event
	acks    []byte
	matches []*filter
}

func (s *session) serve(ctx context.Context) error {
	full, empty := make(chan []frame, batchesAhead), make(chan []frame, batchesAhead)
	for range batchesAhead {
		empty <- nil
	}
	var readErr error
	go func() {
		defer close(full)
		for reader := bufio.NewReaderSize(s.conn, readBuffer); readErr == nil; {
			var batch []frame
			batch, readErr = readBatch(reader, <-empty)
			full <- batch
		}
	}()
	defer func() {
		hangUp(s.conn)
		for range full {
			empty <- nil
		}
		if s.request != nil && ctx.Err() == nil {
			s.table.interrupted(s.request)
		}
	}()

	interval := min(longestTick, s.Timeout/4)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		err := s.ask()
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.wake:
			s.takePosted()
		case <-ticker.C:
			err = s.tick(interval)
		case batch, ok := <-full:
			if !ok {
				return fmt.Errorf("the connection ended: %w", readErr)
			}
			s.silence, err = 0, s.receive(batch)
			clear(batch)
			empty <- batch[:0]
		}
		if err != nil {
			return err
		}
	}
}

// ask sends the next request, unless one is under way.
func (s *session) ask() error {
	if s.request != nil {
		return nil
	}
	if s.request = s.table.next(); s.request == nil {
		return nil
	}
	// Mochi refuses an id that one of its own events is using, so keep far from those.
	s.requestID, s.requestSent = max(1, s.lastEventID+1<<15), time.Now()
	return s.request.packet(s.requestID).Write(s.conn)
}

// tick pings: seldom to see that the broker lives, and at every tick while
// something waits for a round trip.
func (s *session) tick(interval time.Duration) error {
	now := time.Now()
	if now.Sub(s.retried) > s.Timeout {
		s.retried = now
		s.table.retryRefused()
	}
	if s.pinging {
		if s.silence += interval; s.silence >= s.Timeout {
			return fmt.Errorf("no answer for %v", s.Timeout)
		}
	}
	sincePing := now.Sub(s.pingSent)
	unsettled := s.copies.expecting() || len(s.table.leaving)+len(s.table.replays.audiences) > 0
	switch {
	case !s.pinging && (unsettled || sincePing > min(s.Timeout, keepAlive)/2):
		s.pinging, s.quiet, s.silence = true, true, 0
	case sincePing > keepAlive/2: // the answer is behind a backlog, and the broker must still hear from us
	default:
		return nil
	}
	s.pingSent = now
	return packets.NewControlPacket(packets.Pingreq).Write(s.conn)
}

func (s *session) receive(batch []frame) error {
	for i := range batch {
		if f := &batch[i]; f.control == nil {
			s.event(f)
		} else if err := s.control(f.control); err != nil {
			s.handOver()
			return err
		}
	}
	s.handOver()
	if len(s.acks) == 0 {
		return nil
	}
	_, err := s.conn.Write(s.acks)
	s.acks = s.acks[:0]
	return err
}

func (s *session) handOver() {
	if len(s.events) > 0 {
		s.Events(s.events)
		clear(s.events)
		s.events = s.events[:0]
	}
}

func (s *session) event(f *frame) {
	s.quiet = s.quiet && f.QoS == 0 && !f.Retained
	switch f.QoS {
	case 1:
		s.acks, s.lastEventID = appendAck(s.acks, packets.Puback, f.id), f.id
	case 2:
		s.acks, s.lastEventID = appendAck(s.acks, packets.Pubrec, f.id), f.id
		if s.unreleased[f.id] {
			return
		}
		s.unreleased[f.id] = true
	}
	replays, countCopies := &s.table.replays, s.copies.habit != sendsOne
	if !f.Retained && s.copies.isCopy(f.Event) {
		return
	}
	s.matches = s.matches[:0]
	if countCopies || len(replays.audiences) > 0 {
		s.matches = s.table.appendMatches(s.matches, f.Topic)
	}
	if f.Retained {
		s.handOver()
		if !replays.route(s.matches, f.Event) {
			return
		}
	} else {
		replays.sawLive(s.matches, f.Event)
		if n := sending(s.matches, f.Event); countCopies && n > 1 {
			s.copies.expect(f.Event, n-1)
		}
	}
	s.events = append(s.events, f.Event)
}

func (s *session) control(packet packets.ControlPacket) error {
	r := s.request
	answers := r != nil && packet.Details().MessageID == s.requestID
	switch p := packet.(type) {
	case *packets.PubrelPacket:
		delete(s.unreleased, p.MessageID)
		s.quiet = false // our answer lets the broker send an event that it has queued
		s.acks = appendAck(s.acks, packets.Pubcomp, p.MessageID)
		return nil
	case *packets.PingrespPacket:
		if !s.pinging {
			return nil
		}
		if r != nil && s.pingSent.Sub(s.requestSent) > s.Timeout {
			return errors.New("a request about subscriptions went unanswered")
		}
		s.pinging = false
		s.copies.roundTrip(s.quiet)
		s.table.roundTrip(s.pingSent, s.quiet)
		return nil
	case *packets.SubackPacket:
		if answers && r.subscribe && len(p.ReturnCodes) == len(r.filters) {
			s.handOver()
			s.request = nil
			s.table.subscribed(r, p.ReturnCodes, time.Now())
			return nil
		}
	case *packets.UnsubackPacket:
		if answers && !r.subscribe {
			s.request = nil
			s.table.unsubscribed(r, time.Now())
			return nil
		}
	}
	return fmt.Errorf("the broker sent an unexpected %T", packet)
}
