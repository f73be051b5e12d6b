package plan

import "time"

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
