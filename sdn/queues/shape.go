package queues

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// Shape is all that an interface's queues depend on.
type Shape struct {
	Bandwidth plan.Bandwidth `json:"bandwidth"`
	// Buffer is in packets, and is shared evenly among the Priorities.
	Priorities int `json:"priorities"`
	Buffer     int `json:"buffer"`
	// OtherShare is the share of the bandwidth that traffic which is not ours is sure of.
	OtherShare float64 `json:"other_share"`
	// ExtraBytes is added to the size of each Ethernet frame, so that the queues count what the plan does.
	ExtraBytes int          `json:"extra_bytes"`
	Marks      policy.Marks `json:"marks"`
}

const (
	defaultOtherShare = 0.1
	// Ethernet, IP, UDP and MQTT-SN.
	ipv4Headers, ipv6Headers = 49, 69
)

// ShapeOf returns the shape that a link needs, if DTLS adds recordOverhead bytes to each event.
func ShapeOf(link plan.Link, marks policy.Marks, recordOverhead int) Shape {
	link = link.WithDefaults()
	port := *cmp.Or(link.Switch, &plan.SwitchPort{})
	shape := Shape{
		Bandwidth: link.Bandwidth, Priorities: link.Priorities, Buffer: link.Buffer,
		OtherShare: cmp.Or(port.OtherShare, defaultOtherShare), Marks: marks.WithDefaults(),
	}
	headers := ipv4Headers
	if len(link.Subnets) > 0 && !slices.ContainsFunc(link.Subnets, func(p netip.Prefix) bool { return p.Addr().Is4() }) {
		headers = ipv6Headers
	}
	// The default overhead says nothing of the link, and real frames are then the better guess.
	if *link.Overhead != ipv4Headers || port.Headers > 0 {
		shape.ExtraBytes = *link.Overhead - cmp.Or(port.Headers, headers+recordOverhead)
	}
	return shape
}

func (s Shape) check() error {
	const maxExtra = 1 << 16
	switch {
	case !(s.Bandwidth >= 8 && s.Bandwidth <= 1e15) || s.Buffer < 1 || s.Priorities < 1:
		return errors.New("the bandwidth must be at least 8 bit/s, and the buffer and priorities at least 1")
	case s.Priorities > policy.MarkedClasses:
		return fmt.Errorf("there are queues for %d priorities, not %d", policy.MarkedClasses, s.Priorities)
	case !(s.OtherShare > 0 && s.OtherShare < 1):
		return fmt.Errorf("the share of other traffic must be above 0 and below 1, not %v", s.OtherShare)
	case s.ExtraBytes < -maxExtra || s.ExtraBytes > maxExtra:
		return fmt.Errorf("the overhead is %d bytes from that of a frame, and at most %d are allowed", s.ExtraBytes, maxExtra)
	}
	return s.Marks.Validate()
}
