// Package queues gives a Linux interface a strict-priority queue for each class,
// behind one shaper at the link's rate. Packets are sorted by their DSCP.
//
// On other systems every function returns [errors.ErrUnsupported].
package queues

import (
	"errors"
	"fmt"
	"os"

	"github.com/priodex/priodex/plan"
)

// Other is the class of the queue that goes ahead of all classes. It holds
// control packets and all traffic that has no class's code point.
const Other = -1

// Queue reports on one class's queue.
type Queue struct {
	// Class is a priority class, or [Other].
	Class int   `json:"class"`
	DSCP  uint8 `json:"dscp"`
	// Limit and Waiting are in packets.
	Limit   uint32 `json:"limit"`
	Waiting uint32 `json:"waiting"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	Drops   uint64 `json:"drops"`
}

// Status reports on an interface.
type Status struct {
	Bandwidth plan.Bandwidth `json:"bandwidth"`
	// Queues are in the order in which they are served.
	Queues []Queue `json:"queues"`
	// Warning says why the queues cannot work as they should on this interface, if they cannot.
	Warning string `json:"warning,omitempty"`
}

// ErrNotSet is the error of [Show] for an interface that does not have our queues.
var ErrNotSet = errors.New("it has none of our queues")

// Set makes an interface's queues fit a link's bandwidth, and shares the link's
// buffer among its priorities. It changes only what differs, in place, so that
// waiting packets stay. It refuses an interface that somebody else has given a
// queueing discipline.
func Set(name string, link plan.Link) error { return about(name, set(name, link.WithDefaults())) }

// Remove gives an interface its default queue back. It leaves alone an
// interface that does not have our queues.
func Remove(name string) error { return about(name, remove(name)) }

// Show reads an interface's queues.
func Show(name string) (Status, error) {
	status, err := show(name)
	return status, about(name, err)
}

func about(name string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("interface %q: %w; changing queues needs root or CAP_NET_ADMIN", name, err)
	default:
		return fmt.Errorf("interface %q: %w", name, err)
	}
}
