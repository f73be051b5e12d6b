package upstream

import (
	"context"
	"crypto/rand"
	"hash/maphash"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/mqtt/packet"
)

// overlapMode is what a broker does with an event that several filters of one
// client match. MQTT allows either. It matters only without subscription ids.
type overlapMode int32

const (
	overlapUnknown overlapMode = iota
	overlapSendsOne
	overlapSendsCopies
)

const (
	probePatience = 2 * time.Second
	probeGrace    = 250 * time.Millisecond
	maxOwed       = 1 << 16
)

// probe learns the broker's overlapMode by publishing under two overlapping
// filters. It has a connection of its own, as some brokers hang up on a forbidden
// publish, and a $ topic, which nobody's wildcard matches.
func (c *connector) probe(ctx context.Context) overlapMode {
	root := "$priodex/probe/" + rand.Text()
	name := root + "/x"
	if c.limits.Load().CheckFilter(root+"/+") != nil {
		return overlapUnknown
	}
	conn, err := c.dialer.Connect(ctx, c.hello(probeSuffix))
	if err != nil {
		return overlapUnknown
	}
	defer conn.Disconnect()
	ctx, cancel := context.WithTimeout(ctx, min(probePatience, c.timeout))
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	publish := func(text string) packet.Packet {
		return &packet.Publish{Message: Event{Topic: name, Payload: []byte(text)}}
	}
	err = conn.Send(&packet.Subscribe{ID: 1, Subscriptions: []packet.Subscription{{Filter: name}, {Filter: root + "/+"}}})
	for reader, copies := (frameReader{Reader: conn.Reader, version: conn.Version, maxPacket: c.maxPacket}), 0; err == nil; {
		var f frame
		err = reader.read(&f)
		switch answer := f.control.(type) {
		case *packet.Suback:
			if !slices.Equal(answer.Reasons, []packet.Reason{0, 0}) {
				return overlapUnknown
			}
			err = conn.Send(publish("count"), publish("end"), &packet.Pingreq{})
		case *packet.Pingresp: // the events are not far behind, unless they are forbidden
			defer time.AfterFunc(probeGrace, cancel).Stop()
		}
		switch text := string(f.Payload); {
		case text == "count":
			copies++
		case text == "end" && copies > 1:
			return overlapSendsCopies
		case text == "end":
			return overlapSendsOne
		}
	}
	c.log.Debug("the broker does not allow the probe; its traffic will show whether it sends copies", "topic", name)
	return overlapUnknown
}

// copyCounter recognises the further copies of an event. It counts rather than
// compares, so an event that is really published twice is handed over twice.
type copyCounter struct {
	mode overlapMode
	// owed holds the copies yet to come, for the events since the last round trip
	// and for those of the one before.
	owed, owedBefore map[copyKey]int
	dropped          int // since the last round trip
	busyTrips        int
}

// copyKey is an event's copy for one subscription id, or for any if that is 0.
type copyKey struct {
	digest uint64
	id     uint32
}

var digestSeed = maphash.MakeSeed()

func digest(e Event) uint64 {
	return maphash.String(digestSeed, e.Topic)*31 + maphash.Bytes(digestSeed, e.Payload)
}

// isCopy reports whether another copy of an event has been handed over, or will be.
func (c *copyCounter) isCopy(p *packet.Publish, matches []*filter, usesIDs bool) bool {
	if len(matches) < 2 && !c.expecting() {
		return false
	}
	if usesIDs && len(p.SubscriptionIDs) > 0 {
		return c.isCopyByID(p, matches)
	}
	key := copyKey{digest: digest(p.Message)}
	if c.collect(key) {
		return true
	}
	others := -1
	for _, f := range matches {
		if f.sends(p.QoS) {
			others++
		}
	}
	if others > 0 && c.mode != overlapSendsOne {
		c.expect(key, others)
	}
	return false
}

// isCopyByID takes an event from the filters with the highest QoS, since a copy for
// any other may have lost its own. Among those the first copy counts: no fixed choice
// would hold while filters change, as a SUBACK can overtake the events in a broker's queue.
func (c *copyCounter) isCopyByID(p *packet.Publish, matches []*filter) bool {
	var highest, own byte
	for _, f := range matches {
		if f.held {
			highest = max(highest, f.trustedQoS())
		}
		if slices.Contains(p.SubscriptionIDs, f.id) {
			own = max(own, f.granted)
		}
	}
	if max(own, p.QoS) < highest {
		return true
	}
	event := digest(p.Message)
	if c.collect(copyKey{event, p.SubscriptionIDs[0]}) {
		return true
	}
	for _, f := range matches {
		if f.sends(p.QoS) && f.granted >= highest && !slices.Contains(p.SubscriptionIDs, f.id) {
			c.expect(copyKey{event, f.id}, 1)
		}
	}
	return false
}

func (c *copyCounter) collect(key copyKey) bool {
	for _, owed := range [...]map[copyKey]int{c.owedBefore, c.owed} {
		if left, ok := owed[key]; ok {
			if owed[key] = left - 1; left == 1 {
				delete(owed, key)
			}
			c.dropped++
			return true
		}
	}
	return false
}

func (c *copyCounter) expect(key copyKey, copies int) {
	if c.owed == nil {
		c.owed = map[copyKey]int{}
	}
	if len(c.owed) < maxOwed {
		c.owed[key] += copies
	}
}

func (c *copyCounter) expecting() bool { return len(c.owed)+len(c.owedBefore) > 0 }

// roundTrip gives up on the copies that a whole round trip has not brought. If
// that is most of them, a broker that could not be probed sends none.
func (c *copyCounter) roundTrip(quiet, usesIDs bool) {
	// A copy may wait at the broker for the two round trips that finish a QoS 2 event.
	if c.busyTrips++; !quiet && c.busyTrips < 3 {
		return
	}
	c.busyTrips = 0
	if !usesIDs && c.mode == overlapUnknown && len(c.owedBefore) > c.dropped {
		*c = copyCounter{mode: overlapSendsOne}
	}
	c.owed, c.owedBefore, c.dropped = nil, c.owed, 0
}
