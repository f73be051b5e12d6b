// Package recovery is the subscriber's side of active checks: which events are
// missing, and when to ask. It does no I/O and reads no clock.
package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// The interval strategies. The first three adapt, and the others are baselines.
const (
	AIMD      = "aimd"
	Weighted  = "weighted"
	Estimated = "estimated"
	Halving   = "halving"
	Random    = "random"
	Constant  = "constant"
)

// Strategies lists them all.
var Strategies = []string{AIMD, Weighted, Estimated, Halving, Random, Constant}

// The congestion tests, and the sources of the first backoff. Announced is both.
const (
	Announced = "announced"
	Fixed     = "fixed"
	Average   = "average"

	CalmInterval = "interval"
	LastBackoff  = "history"
	Off          = "off"
)

// longest keeps every sum and product of the settings far from overflow.
const longest = 24 * time.Hour

// Settings has the fields of client.Checks, where they are described.
type Settings struct {
	Strategy               string
	Initial, Min, Max      time.Duration
	Alpha                  float64
	Delta                  time.Duration
	Tune                   bool
	Congestion             string
	Bound                  time.Duration
	Backoff                string
	BackoffMin, BackoffMax time.Duration
	Beta                   float64
}

// withDefaults fills in the zero fields, so that they agree with those that are set.
func (s Settings) withDefaults() Settings {
	s.Strategy = cmp.Or(s.Strategy, AIMD)
	s.Max = cmp.Or(s.Max, max(10*time.Second, s.Initial, s.Min))
	s.Min = cmp.Or(s.Min, min(250*time.Millisecond, cmp.Or(s.Initial, s.Max)))
	s.Initial = cmp.Or(s.Initial, min(max(3*time.Second, s.Min), s.Max))
	if s.Strategy == Weighted {
		s.Alpha = cmp.Or(s.Alpha, 0.5)
	}
	s.Alpha = cmp.Or(s.Alpha, 2)
	s.Delta = cmp.Or(s.Delta, 500*time.Millisecond)
	s.Congestion = cmp.Or(s.Congestion, Announced)
	s.Bound = cmp.Or(s.Bound, 200*time.Millisecond)
	s.Backoff = cmp.Or(s.Backoff, Announced)
	s.BackoffMax = cmp.Or(s.BackoffMax, max(4*time.Second, s.BackoffMin))
	s.BackoffMin = cmp.Or(s.BackoffMin, min(100*time.Millisecond, s.BackoffMax))
	s.Beta = cmp.Or(s.Beta, 2)
	return s
}

// Validate names each setting that cannot work.
func (s Settings) Validate() error {
	s = s.withDefaults()
	var problems []error
	need := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	oneOf := func(what, value string, known ...string) {
		need(slices.Contains(known, value), "the %s is one of %s, not %q", what, strings.Join(known, ", "), value)
	}
	oneOf("check strategy", s.Strategy, Strategies...)
	oneOf("congestion test", s.Congestion, Announced, Fixed, Average)
	oneOf("backoff", s.Backoff, Announced, CalmInterval, LastBackoff, Off)
	need(time.Millisecond <= s.Min && s.Min <= s.Initial && s.Initial <= s.Max && s.Max <= longest,
		"check intervals need 1ms ≤ min ≤ initial ≤ max ≤ 24h, unlike %v, %v and %v", s.Min, s.Initial, s.Max)
	need(0 < s.BackoffMin && s.BackoffMin <= s.BackoffMax && s.BackoffMax <= longest,
		"backoffs need 0 < min ≤ max ≤ 24h, unlike %v and %v", s.BackoffMin, s.BackoffMax)
	need(0 < s.Delta && s.Delta <= longest, "delta is above 0 and at most 24h, unlike %v", s.Delta)
	need(s.Bound > 0, "the congestion bound is above 0, unlike %v", s.Bound)
	need(s.Beta >= 2, "beta is at least 2, unlike %v", s.Beta)
	if s.Strategy == Weighted {
		need(0 < s.Alpha && s.Alpha < 1, "the weighted strategy needs an alpha between 0 and 1, unlike %v", s.Alpha)
	} else {
		need(s.Alpha > 1 && s.Alpha < math.MaxFloat32, "the %s strategy needs an alpha above 1, unlike %v", s.Strategy, s.Alpha)
	}
	need(!s.Tune || s.Strategy == AIMD || s.Strategy == Estimated, "only aimd and estimated can be tuned, not %s", s.Strategy)
	return errors.Join(problems...)
}

func (s Settings) adaptive() bool {
	return s.Strategy == AIMD || s.Strategy == Weighted || s.Strategy == Estimated
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func clamp(value, low, high float64) float64 { return min(max(value, low), high) }
