package plan

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Bandwidth is a rate in bit/s. In JSON it is a number, or a string such as "320kbit".
type Bandwidth float64

// Duration is a time span. In JSON it is a string such as "50ms".
type Duration time.Duration

// Headroom is the share of a link kept free. In JSON it is a number or "auto".
type Headroom struct {
	Share float64
	// Auto has the planner pick the share that gives the most on-time utility.
	Auto bool
}

var (
	quantity      = regexp.MustCompile(`^\+?((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(\D*)$`)
	bandwidthUnit = regexp.MustCompile(`^(?i)([kmgt]i?)?(bits?|bytes?|b)?(ps|/s|/sec)?$`)
	errComma      = errors.New("a comma could mark decimals or thousands; write 1.5 or 1500")
)

var unitPrefixes = map[string]float64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
}

// ParseBandwidth reads a number of bit/s with an optional unit: "320kbit",
// "10 Mbit/s", "10mbps", "1.5 Gbps". It refuses units that may mean bytes.
func ParseBandwidth(text string) (Bandwidth, error) {
	rate, err := parseBandwidth(text)
	if err != nil {
		return 0, fmt.Errorf("%s is not a bandwidth: %w", quote(text), err)
	}
	return Bandwidth(rate), nil
}

func parseBandwidth(text string) (float64, error) {
	text = strings.TrimSpace(text)
	parts := quantity.FindStringSubmatch(text)
	switch {
	case strings.Contains(text, ","):
		return 0, errComma
	case strings.HasPrefix(text, "-"):
		return 0, errors.New("it cannot be negative")
	case parts == nil:
		return 0, errors.New("write a number and a unit, such as 320kbit or 10 Mbit/s")
	}
	unit := bandwidthUnit.FindStringSubmatch(withoutSpaces(parts[2]))
	if unit == nil || unit[2] == "" && unit[3] != "" {
		return 0, fmt.Errorf("the unit %s is unknown; use bit, kbit, Mbit or Gbit", quote(strings.TrimSpace(parts[2])))
	}
	prefix, base, perSecond := unit[1], unit[2], unit[3] != ""
	casualBytes := base == "b" && !perSecond && prefix != "" && prefix == strings.ToLower(prefix) // "10mb"
	if base == "B" || casualBytes || strings.HasPrefix(strings.ToLower(base), "byte") {
		return 0, errors.New("its unit may mean bytes; write it in bits, such as 80 Mbit/s for 10 megabytes a second")
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	rate := number * unitPrefixes[strings.ToLower(prefix)]
	if err != nil || math.IsInf(rate, 0) {
		return 0, errors.New("it is too large")
	}
	return rate, nil
}

// String gives the rate to four digits, such as "10.4 Mbit/s".
func (b Bandwidth) String() string {
	rate, prefixes := float64(b), []string{"", "k", "M", "G", "T"}
	for rate >= 1000 && len(prefixes) > 1 {
		rate, prefixes = rate/1000, prefixes[1:]
	}
	return fmt.Sprintf("%.4g %sbit/s", rate, prefixes[0])
}

// UnmarshalText reads what [ParseBandwidth] does.
func (b *Bandwidth) UnmarshalText(text []byte) error {
	rate, err := ParseBandwidth(string(text))
	if err == nil {
		*b = rate
	}
	return err
}

// UnmarshalJSON reads a number of bit/s, or a string with a unit.
func (b *Bandwidth) UnmarshalJSON(data []byte) error { return unmarshalScalar(data, b.UnmarshalText) }

// String gives the span as [time.Duration] does.
func (d Duration) String() string { return time.Duration(d).String() }

// Seconds returns the span in seconds.
func (d Duration) Seconds() float64 { return float64(d) / float64(time.Second) }

// MarshalText writes the span with its unit.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads a span such as "50ms", "1.5 s" or "1h30m".
func (d *Duration) UnmarshalText(text []byte) error {
	if strings.Contains(string(text), ",") {
		return fmt.Errorf("%s is not a duration: %w", quote(string(text)), errComma)
	}
	compact := spaceBesideUnit.ReplaceAllString(strings.TrimSpace(string(text)), "$1")
	span, err := time.ParseDuration(compact)
	if _, notBare := strconv.ParseFloat(compact, 64); err != nil && notBare == nil {
		return fmt.Errorf("%s is not a duration, as its unit is missing: write a number and a unit (us, ms, s, m or h), such as 50ms", quote(string(text)))
	}
	if err != nil {
		return fmt.Errorf("%s is not a duration: write a number and a unit (us, ms, s, m or h), such as 50ms", quote(string(text)))
	}
	*d = Duration(span)
	return nil
}

var spaceBesideUnit = regexp.MustCompile(`\pZ*(\pL+)\pZ*`)

// UnmarshalJSON reads a string with a unit, or the number 0.
func (d *Duration) UnmarshalJSON(data []byte) error { return unmarshalScalar(data, d.UnmarshalText) }

// String gives "auto" or the share.
func (h Headroom) String() string {
	if h.Auto {
		return "auto"
	}
	return strconv.FormatFloat(h.Share, 'g', -1, 64)
}

// MarshalJSON writes "auto" or the share.
func (h Headroom) MarshalJSON() ([]byte, error) {
	if h.Auto {
		return json.Marshal("auto")
	}
	return json.Marshal(h.Share)
}

// UnmarshalText reads "auto", a share such as "0.1", or a percentage such as "10%".
func (h *Headroom) UnmarshalText(text []byte) error {
	trimmed := strings.TrimSpace(string(text))
	if strings.EqualFold(trimmed, "auto") {
		*h = Headroom{Auto: true}
		return nil
	}
	number, percent := strings.CutSuffix(trimmed, "%")
	share, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil || math.IsNaN(share) || math.IsInf(share, 0) {
		return fmt.Errorf(`%s is not a headroom: write a share such as 0.1, or "auto"`, quote(trimmed))
	}
	if percent {
		share /= 100
	}
	*h = Headroom{Share: share}
	return nil
}

// UnmarshalJSON reads a number, or a string as UnmarshalText does.
func (h *Headroom) UnmarshalJSON(data []byte) error { return unmarshalScalar(data, h.UnmarshalText) }

// unmarshalScalar hands the text of a JSON string or number to parse.
func unmarshalScalar(data []byte, parse func([]byte) error) error {
	if string(data) == "null" {
		return nil
	}
	var text string
	if len(data) > 0 && data[0] == '"' && json.Unmarshal(data, &text) == nil {
		return parse([]byte(text))
	}
	return parse(data)
}

func withoutSpaces(text string) string { return strings.Join(strings.Fields(text), "") }

// quote makes a user's text safe and short enough for a message.
func quote(text string) string {
	const most = 64
	if len(text) > most {
		text = strings.ToValidUTF8(text[:most], "") + "…"
	}
	return strconv.Quote(text)
}
