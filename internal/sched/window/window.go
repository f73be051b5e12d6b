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
	// targetQueue covers two segments on a slow link and a delayed acknowledgement. A long path
	// may have up to longQueue, and tight deadlines bring either down to shortQueue.
	targetQueue = 125 * time.Millisecond
	shortQueue  = 90 * time.Millisecond
	longQueue   = 200 * time.Millisecond
	// A write is about segmentTime's worth and at least minSegment bytes: less would be mostly headers.
	segmentTime = 40 * time.Millisecond
	minSegment  = 180

	// The kernel's counters are trusted for freshFor. If they showed no queue, they are also
	// trusted for the next unchecked bytes, so that light traffic costs few system calls.
	freshFor  = 10 * time.Millisecond
	unchecked = 1500

	minRetry = 200 * time.Microsecond
	maxRetry = 100 * time.Millisecond
	// lateness is how long after its retry a writer may come back and still count as waiting.
	lateness = 50 * time.Millisecond
)

// counters are what the kernel knows of a connection, in bytes.
type counters struct {
	// delivered counts all that the peer has acknowledged, selectively or not.
	delivered int64
	// inFlight is sent and not delivered, and unsent is still in the socket.
	inFlight, unsent int
	mss              int
	minRTT           time.Duration
	// gap says that the peer has bytes beyond some that it lacks.
	gap bool
	// refused is for how long the peer's receive window has held TCP back.
	refused time.Duration
	// onWire counts both directions, with the headers of IP and TCP.
	onWire int64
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
	// refusedAt is when the counter refused last rose.
	refusedAt time.Time
	// paced is when all that was written will have left, at a little over the estimated rate.
	paced time.Time
	path  path
	marks marks
	meter meter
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
	return &Window{read: read, room: unchecked, path: path{rate: assumedRate}}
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
	p, c, segment := &w.path, w.last, w.path.segment()
	free := p.limit() - c.inFlight - c.unsent
	if c.unsent > 0 { // TCP's own window or pacing is the limit, and needs only the next segment
		free = min(free, max(segment*5/4, p.bytesIn(segmentTime))-c.unsent)
	}
	if w.meter.full && now.Sub(now.Truncate(drainPeriod)) < 2*targetQueue {
		free = min(free, p.bytesIn(p.base)*9/10+segment-c.inFlight-c.unsent)
	}
	if p.base > targetQueue/2 { // written at once, a long path's window would itself be a long queue
		free = min(free, max(segment*9/8, p.bytesIn(p.queue()))-p.bytesIn(max(w.paced.Sub(now), 0)))
	}
	if free >= segment {
		// Two small segments are acknowledged at once, where one of twice the size would wait.
		if w.room = free; w.meter.full && free <= 2*p.mss {
			w.room = free / (free / segment)
		}
		return w.room, 0
	}
	w.retry = max(p.timeFor(segment)/5, now.Sub(w.progressAt)/16)
	if !w.meter.full || p.unqueued > burstAllowance { // the link may be far faster than it seems
		w.retry = min(max(now.Sub(w.wroteAt)/2, p.base/64), max(w.retry, freshFor))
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
	if w.path.base > targetQueue/2 {
		speed := w.path.gain(w.path.limit()) + 0.05
		w.paced = now.Add(min(max(w.paced.Sub(now), 0)+time.Duration(float64(w.path.timeFor(bytes))/speed), w.path.target()))
	}
}

// Meet tells the window of a deadline, so that it keeps its queue short enough for the tightest. Zero is none.
func (w *Window) Meet(deadline time.Duration) {
	if deadline > 0 && (w.path.deadline == 0 || deadline < w.path.deadline) {
		w.path.deadline = deadline
	}
}

// Rate is the bytes a second that the connection carried when it was last full, or 0 if it never was.
func (w *Window) Rate() float64 { return w.meter.rate }

// Delay is how long a byte written just after Room takes to arrive.
func (w *Window) Delay() time.Duration {
	if queued := w.queued(); queued > 0 { // on average it is in the middle of a segment
		return w.path.base/2 + w.path.timeFor(queued+minSegment+w.path.segment()/2)
	}
	return w.path.base / 2
}

// RoundTrip is the path's least round trip, or 0 before it is known.
func (w *Window) RoundTrip() time.Duration { return w.path.base }

// PeerIsLimit reports whether the peer has lately read more slowly than the link would carry.
func (w *Window) PeerIsLimit() bool { return w.readAt.Sub(w.refusedAt) < time.Second }

// Stalled is for how long bytes have waited with none of them acknowledged.
func (w *Window) Stalled(now time.Time) time.Duration {
	retry := w.retry
	if w.read == nil || !w.refresh(now) {
		return 0
	}
	w.retry = retry
	return now.Sub(w.progressAt)
}

// Totals returns the bytes that the socket has been given and has delivered, and those that it has sent and received
// with their headers. They are as of the last call of Stalled, and zero where the kernel does not tell.
func (w *Window) Totals() (written, delivered, onWire int64) {
	c := w.last
	return c.delivered + int64(c.inFlight+c.unsent), c.delivered, c.onWire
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
	if c.refused > w.last.refused {
		w.refusedAt = now
	}
	w.observe(now, c, delivered)
	w.last, w.readAt, w.written, w.room, w.retry = c, now, 0, 0, 0
	return true
}

func (w *Window) observe(now time.Time, c counters, delivered int) {
	p, elapsed := &w.path, now.Sub(w.readAt)
	if p.raised > 0 && now.Sub(now.Truncate(drainPeriod)) < elapsed {
		p.raised = 0
	}
	p.base, p.mss = max(c.minRTT, p.raised), c.mss
	// An acknowledgement came at some time since the last reading, so that must be recent.
	// Across a gap the count of delivered bytes runs a segment late, which would pass for a queue.
	recent := elapsed <= w.retry+lateness
	if passed, bytes := w.marks.pass(c.delivered); bytes > 0 && recent && !c.gap && !w.last.gap {
		p.sample(now, passed.inFlight, bytes, max(now.Sub(passed.at)-elapsed/2, c.minRTT))
	}
	// On a fast path a whole window may be acknowledged before it can be marked.
	if c.inFlight+c.unsent == 0 && w.written >= max(w.room, minSegment) && elapsed < freshFor {
		p.sample(now, w.written, w.written, elapsed)
	}
	w.marks.add(now, c, p.target()/maxMarks)
	if !recent || w.retry == 0 {
		elapsed = 0
	}
	if rate, length := w.meter.add(now, delivered, elapsed, p.base); length > 0 {
		p.decay(rate, length)
	}
}

// queued is the bytes that wait, as opposed to those that travel or whose acknowledgement does.
func (w *Window) queued() int {
	return w.last.unsent + max(w.last.inFlight-w.path.bytesIn(w.path.base)-minSegment, 0)
}
