// Package window tells the writer of a TCP connection how much to write, so that the
// link stays full and yet an urgent event finds little ahead of it. What has been written
// to a socket can no longer be overtaken, and TCP itself fills whatever buffer it finds.
//
// The window is the measured rate × (the path's least round trip + a short queue). While the
// link has room, the round trip is below that sum, so the window and the rate raise each other.
// The kernel's counters are the only input, so TLS and WebSocket need no care.
package window

import (
	"math"
	"net"
	"time"
)

const (
	// targetQueue covers two segments on a slow link, one on the wire and one whose acknowledgement is delayed.
	targetQueue = 110 * time.Millisecond
	// A write is segmentTime's worth and at least minSegment bytes: less would be mostly headers.
	segmentTime = 45 * time.Millisecond
	minSegment  = 256

	// The kernel's counters are trusted for freshFor. If they showed no queue, they are also
	// trusted for the next unchecked bytes, so that light traffic costs few system calls.
	freshFor  = 10 * time.Millisecond
	unchecked = 1500

	minRetry = 200 * time.Microsecond
	maxRetry = 100 * time.Millisecond
)

// counters are what the kernel knows of a connection, in bytes.
type counters struct {
	// delivered counts all that the peer has acknowledged, selectively or not.
	delivered int64
	// inFlight is sent and not delivered, and unsent is still in the socket.
	inFlight, unsent int
	mss              int
	minRTT           time.Duration
}

// Window belongs to one connection, and is not safe for concurrent use. It has no timer and no buffer.
type Window struct {
	read func() (counters, bool)
	last counters
	// readAt is when last was read, and written counts bytes since.
	readAt  time.Time
	written int
	// room is what was free at readAt.
	room int
	// retry is the wait that Room last asked for, or 0 if it gave room.
	retry time.Duration
	// wroteAt is the last write, and progressAt the last time that nothing was overdue.
	wroteAt, progressAt time.Time
	path                path
}

// New returns the window of a TCP connection, or of one whose NetConn method leads to TCP, as TLS's does.
// For any other, and off Linux, there is always room, and only a full socket holds the writer back.
func New(conn net.Conn) *Window {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return newWindow(reader(conn))
		}
		conn = wrapper.NetConn()
	}
}

func newWindow(read func() (counters, bool)) *Window {
	return &Window{read: read, room: unchecked, path: path{rate: assumedRate, gain: 1}}
}

// Room returns how many bytes to write now, in one write. The last packet may overshoot.
// With no room, it returns when to ask again. Ask only when there is something to write.
func (w *Window) Room(now time.Time) (bytes int, retry time.Duration) {
	if w.read == nil {
		return math.MaxInt32, 0
	}
	left := w.room - w.written
	if left >= minSegment && (now.Sub(w.readAt) < freshFor || w.written < unchecked && w.queued() == 0) {
		return left, 0
	}
	if !w.refresh(now) {
		return math.MaxInt32, 0 // the connection is closed, and the write will say so
	}
	segment := w.segment()
	// TCP's own window or pacing may be the limit. Bytes then wait in the socket, and need a bound of their own.
	free := min(max(w.path.limit(now), 2*segment)-w.last.inFlight, max(2*segment, w.path.bytesIn(targetQueue/2))) - w.last.unsent
	if w.path.draining(now) {
		free = min(free, w.path.bytesIn(w.path.base)*9/10+segment-w.last.inFlight-w.last.unsent)
	}
	if free >= segment {
		w.room = free
		return free, 0
	}
	// Until the link has shown itself slow, an acknowledgement may come at any moment.
	w.retry = now.Sub(w.wroteAt) / 2
	if w.path.full {
		w.retry = max(w.path.timeFor(max(segment-free, segment/3))/2, now.Sub(w.progressAt)/8)
	}
	w.retry = min(max(w.retry, minRetry), maxRetry)
	return 0, w.retry
}

// Wrote records bytes that the socket has taken, whether or not there was room for them.
func (w *Window) Wrote(now time.Time, bytes int) {
	if w.written == 0 && w.last.inFlight+w.last.unsent == 0 {
		w.progressAt = now
	}
	w.written += bytes
	w.wroteAt = now
}

// Rate is the bytes a second that the connection carried when it was last full, or 0 if it never was.
func (w *Window) Rate() float64 { return w.path.measured }

// Delay is how long a byte written just after Room takes to arrive.
func (w *Window) Delay() time.Duration { return w.path.base/2 + w.path.timeFor(w.queued()) }

// RoundTrip is the path's least round trip, or 0 before it is known.
func (w *Window) RoundTrip() time.Duration { return w.path.base }

// Stalled is for how long bytes have waited with none of them acknowledged.
func (w *Window) Stalled(now time.Time) time.Duration {
	retry := w.retry
	if w.read == nil || !w.refresh(now) {
		return 0
	}
	w.retry = retry
	return now.Sub(w.progressAt)
}

func (w *Window) refresh(now time.Time) bool {
	c, ok := w.read()
	if !ok {
		return false
	}
	c.delivered = max(c.delivered, w.last.delivered) // the selective part is an estimate
	delivered := int(c.delivered - w.last.delivered)
	if delivered > 0 || c.inFlight+c.unsent == 0 || w.progressAt.IsZero() {
		w.progressAt = now
	}
	w.path.observe(now, c, delivered, now.Sub(w.readAt), w.retry)
	w.last, w.readAt, w.written, w.room, w.retry = c, now, 0, 0, 0
	return true
}

// queued is the bytes that wait, as opposed to those that travel or whose acknowledgement does.
func (w *Window) queued() int {
	return w.last.unsent + max(w.last.inFlight-w.path.bytesIn(w.path.base)-minSegment, 0)
}

// segment is larger on a long path, where each lost segment stalls the stream for a
// round trip, and TCP's window, which counts segments, is slow to recover.
func (w *Window) segment() int {
	return max(minSegment, min(w.path.bytesIn(min(max(segmentTime, w.path.base/8), 2*segmentTime)), w.last.mss))
}
