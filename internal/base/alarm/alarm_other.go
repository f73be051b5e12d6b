//go:build !linux

package alarm

import (
	"math"
	"time"
)

// Alarm calls a function at the time last set.
type Alarm struct{ timer *time.Timer }

// New returns an alarm that is not set yet, and that will call ring.
func New(ring func()) (*Alarm, error) { return &Alarm{time.AfterFunc(math.MaxInt64, ring)}, nil }

// Set has the alarm ring once, after wait, in place of any earlier setting.
func (a *Alarm) Set(wait time.Duration) { a.timer.Reset(wait) }

// Close releases the alarm, which must not be set again.
func (a *Alarm) Close() { a.timer.Stop() }
