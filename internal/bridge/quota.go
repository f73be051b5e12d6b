package bridge

import (
	"cmp"
	"time"
)

const (
	defaultReserve = 0.1
	// quotaBurst is the share of a quota that may be used ahead of its time.
	quotaBurst = 0.01
	// quotaSteps is how finely the use is saved. A crash forgets less than one step.
	quotaSteps = 10_000
)

// usage is the part of a quota that outlives the process.
type usage struct {
	// Since is when counting began in this period: its start, or the bridge's first run.
	Since time.Time `json:"since"`
	Used  int64     `json:"used"`
}

// quota releases a metered plan's bytes evenly over its period. What is not used stays available until the period ends.
type quota struct {
	*usage
	// bytes is 0 for a bridge with no quota, and period 0 for a month that starts on day.
	bytes   int64
	period  time.Duration
	day     int
	reserve int64

	start, end time.Time
	// released is what all but the top weight may have used by now. Waiting is set once they have.
	released, savedUsed int64
	waiting             bool
}

func (q *quota) configure(s *settings, u *usage, now time.Time) {
	*q = quota{usage: u, bytes: s.Quota.Bytes, period: s.Quota.Period, day: cmp.Or(s.Quota.Day, 1), savedUsed: -1 << 62}
	if s.ranked {
		q.reserve = int64(float64(q.bytes) * *cmp.Or(s.Quota.Reserve, new(defaultReserve)))
	}
	if q.bytes == 0 {
		*u = usage{}
		return
	}
	if u.Since.IsZero() {
		u.Since = now
	}
	q.start, q.end = q.periodAt(u.Since)
	q.advance(now)
}

// periodAt goes by UTC, in which a week starts on Monday.
func (q *quota) periodAt(t time.Time) (start, end time.Time) {
	if t = t.UTC(); q.period > 0 {
		return t.Truncate(q.period), t.Truncate(q.period).Add(q.period)
	}
	if start = time.Date(t.Year(), t.Month(), q.day, 0, 0, 0, 0, time.UTC); start.After(t) {
		start = start.AddDate(0, -1, 0)
	}
	return start, start.AddDate(0, 1, 0)
}

func (q *quota) length() time.Duration { return q.end.Sub(q.start) }

// advance releases what has become due, and reports whether the usage should be saved.
// A clock that has gone back releases nothing, and forgets nothing.
func (q *quota) advance(now time.Time) (save bool) {
	if q.bytes == 0 {
		return false
	}
	if !now.Before(q.end) {
		q.start, q.end = q.periodAt(now)
		*q.usage = usage{Since: q.start}
	}
	share := quotaBurst + max(now.Sub(q.Since), 0).Seconds()/q.length().Seconds()
	q.released = int64(min(share, 1) * float64(q.bytes-q.reserve))
	// Bytes are let out a segment at a time, since headers count too.
	q.waiting = q.waiting && q.released-q.Used < min(segmentBytes, int64(quotaBurst*float64(q.bytes)))
	if save = max(q.Used-q.savedUsed, q.savedUsed-q.Used) > max(q.bytes/quotaSteps, segmentBytes); save {
		q.savedUsed = q.Used
	}
	return save
}

func (q *quota) use(bytes int64) {
	if q.bytes > 0 {
		q.Used = max(q.Used+bytes, 0)
	}
}

// allows reports whether an event may be sent. It may overdraw what has been released, but not the whole.
func (q *quota) allows(top bool, size int) bool {
	switch {
	case q.bytes == 0 || q.canNeverSend(size): // it is refused, and must not hold the others up
		return true
	case top:
		return q.Used < q.released+q.reserve && q.Used+int64(size) <= q.bytes
	}
	q.waiting = q.waiting || q.Used >= q.released || q.Used+int64(size) > q.bytes-q.reserve
	return !q.waiting
}

func (q *quota) canNeverSend(size int) bool {
	return q.bytes > 0 && int64(size) > (q.bytes-q.reserve)/2
}

func (q *quota) exhausted() bool { return q.bytes > 0 && q.Used >= q.bytes }
