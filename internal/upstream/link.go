package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/writebehind"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
)

const (
	// batchesAhead lets the socket be read while a callback runs.
	batchesAhead = 4
	longestTick  = 100 * time.Millisecond
)

var (
	errSilent = errors.New("no answer")
	errClosed = errors.New("the connection was closed on our side")
)

// role is one of the two users of a link. Its packet ids are apart from the other's.
type role byte

const (
	subscribing role = iota + 1
	publishing
)

// link is one connection. A broker works through packets in order, so a PINGREQ
// behind a request shows whether the broker got past it.
type link struct {
	*dial.Conn
	// frames has what is for the subscriber, in batches that it gives back through spare.
	frames, spare chan []frame
	// answers has the publisher's acknowledgements and PINGRESPs.
	answers chan packet.Packet
	// keeper is the role that watches over the connection.
	keeper role
	// session is what became of our session at the broker since the last link under this client id.
	session sessionFate

	alive context.Context
	end   context.CancelCauseFunc
	// drained is closed when nothing more will be read, and suspect is then set.
	drained chan struct{}
	// suspect is the role whose request the broker may have hung up on, if any.
	suspect role

	writing sync.Mutex
	pings   chan role // those that are under way
}

func newLink(conn *dial.Conn, keeper role, timeout time.Duration, maxPacket int) *link {
	conn.Conn = writebehind.Wrap(conn.Conn, timeout)
	l := &link{
		Conn: conn, keeper: keeper, frames: make(chan []frame, batchesAhead), spare: make(chan []frame, batchesAhead),
		answers: make(chan packet.Packet, 4*maxInFlight), drained: make(chan struct{}), pings: make(chan role, 4*maxInFlight),
	}
	for range batchesAhead {
		l.spare <- nil
	}
	l.alive, l.end = context.WithCancelCause(context.Background())
	closed := make(chan struct{})
	context.AfterFunc(l.alive, func() {
		l.Disconnect()
		close(closed)
	})
	go func() {
		defer close(l.drained)
		err := l.read(maxPacket)
		if l.alive.Err() == nil && len(l.pings) > 0 {
			l.suspect = <-l.pings
		}
		l.end(err)
		<-closed
	}()
	return l
}

func (l *link) read(maxPacket int) error {
	for reader := (frameReader{Reader: l.Reader, version: l.Version, maxPacket: maxPacket}); ; {
		var batch []frame
		select {
		case batch = <-l.spare:
		case <-l.alive.Done():
			return errClosed
		}
		batch, err := reader.readBatch(batch)
		if err != nil {
			err = fmt.Errorf("the connection ended: %w", err)
		}
		batch = slices.DeleteFunc(batch, func(f frame) bool {
			if goodbye, ok := f.control.(*packet.Disconnect); ok {
				err = &packet.Error{Reason: goodbye.Reason, Text: "the broker disconnected" + dial.Quote(goodbye.Properties.ReasonString)}
				return true
			}
			return l.passToPublisher(f.control) || l.keeper == publishing
		})
		if len(batch) > 0 {
			l.frames <- batch
		} else {
			l.spare <- batch
		}
		if err != nil {
			return err
		}
	}
}

func (l *link) passToPublisher(control packet.Packet) bool {
	switch p := control.(type) {
	case *packet.Ack:
		if p.Kind == packet.PUBREL {
			return false
		}
	case *packet.Pingresp:
		if len(l.pings) == 0 || <-l.pings != publishing {
			return false
		}
	default:
		return false
	}
	if len(l.answers) < cap(l.answers) { // even on a link that has ended, a gap would put events out of order
		l.answers <- control
		return true
	}
	select {
	case l.answers <- control:
	case <-l.alive.Done():
	}
	return true
}

// write sends packets, of which so many are PINGREQs. The reader reports a failure.
func (l *link) write(from role, data []byte, pings int) {
	l.writing.Lock()
	defer l.writing.Unlock()
	for range pings {
		select {
		case l.pings <- from:
		default:
			l.end(fmt.Errorf("%w to %d pings", errSilent, cap(l.pings)))
		}
	}
	if len(data) > 0 {
		_, _ = l.Write(data)
	}
}

func (l *link) close() {
	l.end(errClosed)
	<-l.drained
}

// reason returns why the broker hung up, and whether it said that a request was at fault.
func (l *link) reason() (reason packet.Reason, requestAtFault bool) {
	if goodbye, ok := errors.AsType[*packet.Error](context.Cause(l.alive)); ok {
		reason = goodbye.Reason
	}
	switch reason {
	case packet.NotAuthorized, packet.TopicFilterInvalid, packet.TopicNameInvalid, packet.PacketTooLarge, packet.PayloadFormatInvalid,
		packet.RetainNotSupported, packet.QoSNotSupported, packet.WildcardsNotSupported:
		return reason, true
	}
	return max(reason, packet.UnspecifiedError), false
}

// pinger is one role's count of its pings on a link.
type pinger struct {
	sent, answered uint64
	lastSent       time.Time
	// silence is counted in ticks, so that a slow callback is not the broker's fault.
	silence time.Duration
}

func (p *pinger) waiting() bool { return p.sent > p.answered }

// append adds a PINGREQ, and returns its number.
func (p *pinger) append(out []byte, now time.Time) ([]byte, uint64) {
	p.sent, p.lastSent = p.sent+1, now
	return new(packet.Pingreq).Append(out, 0), p.sent
}

// tick ends a link that has been silent for too long, and reports whether to ping to keep it up.
func (p *pinger) tick(l *link, now time.Time, timeout time.Duration) (due bool) {
	keepAlive := cmp.Or(l.KeepAlive, keepAliveSeconds*time.Second)
	if !p.waiting() {
		p.silence = 0
		return now.Sub(p.lastSent) > min(timeout, keepAlive)/2
	}
	if p.silence += tickFor(timeout); p.silence >= timeout {
		l.end(fmt.Errorf("%w for %v", errSilent, timeout))
	}
	return now.Sub(p.lastSent) > keepAlive/2 // the answer is behind a backlog, and the broker must still hear from us
}

func tickFor(timeout time.Duration) time.Duration { return min(longestTick, timeout/8) }
