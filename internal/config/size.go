package config

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Size is a number of bytes, written such as 500MB or 1.5 GiB.
type Size int64

var (
	sizePattern  = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)[\s\p{Zs}]*(?i:([kmgt]i?)?(b|bytes?)?)$`)
	sizePrefixes = map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40}
)

// UnmarshalText reads a size.
func (s *Size) UnmarshalText(text []byte) error {
	parts := sizePattern.FindStringSubmatch(strings.TrimSpace(string(text)))
	if parts == nil {
		return fmt.Errorf("%.40q is not a size: write bytes with a decimal point and no commas, such as 500MB or 1.5GiB", text)
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // out of range is infinite
	bytes := number * sizePrefixes[strings.ToLower(parts[2])]
	if bytes < 1 || bytes > 1e15 {
		return fmt.Errorf("%.40q is not a size from 1 byte to 1000TB", text)
	}
	*s = Size(bytes)
	return nil
}

// Quota is so many bytes in each period, written such as 500MB/month.
type Quota struct {
	Bytes Size
	// Period is 0 for a month of the calendar.
	Period time.Duration
}

var quotaPeriods = map[string]time.Duration{"month": 0, "week": 7 * 24 * time.Hour, "day": 24 * time.Hour, "hour": time.Hour, "minute": time.Minute}

// UnmarshalText reads a quota.
func (q *Quota) UnmarshalText(text []byte) error {
	size, name, _ := strings.Cut(string(text), "/")
	name = strings.TrimSpace(name)
	period, known := quotaPeriods[strings.ToLower(name)]
	if !known {
		// 1m could be taken for a month.
		if period, _ = time.ParseDuration(name); period < time.Second || strings.HasSuffix(name, "m") {
			return errors.New("write a size and a period, such as 500MB/month; the period may also be week, day, hour, minute or a time such as 12h")
		}
	}
	q.Period = period
	return q.Bytes.UnmarshalText([]byte(size))
}
