package bridge

import (
	"cmp"
	"math"
	"time"

	"github.com/priodex/priodex/internal/base/ring"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
	"github.com/priodex/priodex/plan"
)

const (
	// maxInFlight bounds the unacknowledged events where the broker does not.
	maxInFlight = 4096
	// A refused topic is paused for firstPause, and for twice as long each further time.
	firstPause, longestPause = 2 * time.Second, 5 * time.Minute
	// hangUps is how many connections in a row must end on one topic's event before it counts as refused.
	hangUps = 3
)

// flight is an event that awaits its acknowledgement. Its topic is nil once that has come.
type flight struct {
	topic *outbound
	// number is the event's in the spool, or 0. Serial counts the connection's packets.
	number, serial uint64
	at             time.Duration
}

// flights are in the order of sending, so that a packet id gives the place.
type flights struct {
	flying ring.Ring[flight]
	// landed counts those that have left the ring, and open those in it that are unanswered.
	landed uint64
	open   int
	// answered holds the times of the last second's acknowledgements, and nextAt spaces publishes. Both serve a PublishRate.
	answered ring.Ring[time.Duration]
	nextAt   time.Duration
	// crowded is set when the broker's limit on events in flight held one back.
	crowded bool
}

// Packet ids from 1 to eventIDs go round among events. The rest are for subscribing.
const eventIDs = 60_000

// mayFly reports whether one more event may await its acknowledgement. A tenth of each limit is kept for the top weight.
func (c *conn) mayFly(top bool) bool {
	share := func(limit int) int {
		if top || !c.ranked || limit == 1 {
			return limit
		}
		return limit - max(limit/10, 1)
	}
	if c.open >= share(dial.Tighter(c.Limits.InFlight, maxInFlight)) || c.flying.Len() >= eventIDs {
		c.crowded = true
		return false
	}
	if c.Limits.PublishRate == 0 {
		return true
	}
	// An event counts until a second after its acknowledgement. However the link bunches
	// them, the broker then sees no more than its limit in any second.
	now := c.table.Now
	for c.answered.Len() > 0 && now-*c.answered.At(0) > time.Second {
		c.answered.Pop()
	}
	switch {
	case c.open+c.answered.Len() >= share(c.Limits.PublishRate):
		if c.answered.Len() > 0 {
			c.wakeIn(*c.answered.At(0) + time.Second + 1 - now)
		}
	case !top && now < c.nextAt:
		c.wakeIn(c.nextAt - now)
	default:
		return true
	}
	return false
}

func (c *conn) fly(o *outbound, number uint64) (id uint16) {
	id = uint16((c.landed+uint64(c.flying.Len()))%eventIDs) + 1
	c.flying.Push(flight{o, number, c.serial, c.table.Now})
	c.open++
	o.stream.Pinned++
	if rate := c.Limits.PublishRate; rate > 0 {
		gap := time.Second / time.Duration(rate)
		c.nextAt = max(c.nextAt, c.table.Now-gap) + gap
	}
	return id
}

func (c *conn) acknowledged(ack *packet.Ack) {
	if at := int((uint64(ack.ID) - 1 + eventIDs - c.landed%eventIDs) % eventIDs); ack.ID <= eventIDs && at < c.flying.Len() {
		c.confirmed = max(c.confirmed, c.flying.At(at).serial)
		c.land(at, ack.Reason, ack.Text)
	}
}

func (c *conn) land(at int, verdict packet.Reason, text string) {
	f := *c.flying.At(at)
	o := f.topic
	if o == nil {
		return
	}
	c.flying.At(at).topic, c.open = nil, c.open-1
	for c.flying.Len() > 0 && c.flying.At(0).topic == nil {
		c.flying.Pop()
		c.landed++
	}
	if o.stream.Pinned--; c.Limits.PublishRate > 0 {
		c.answered.Push(c.table.Now)
	}
	// Only an event that is wrong in itself is given up. An access list can be mended, and a full broker recovers.
	final := verdict == packet.TopicNameInvalid || verdict == packet.PayloadFormatInvalid || verdict == packet.PacketTooLarge
	if !verdict.Failed() {
		o.refusals = 0
	} else if cause := verdict.String() + dial.Quote(text); final || f.number == 0 {
		c.drop(o.rule, refused, 1, o.stream.Topic.Name+": "+cause)
	} else {
		c.pause(o, cause)
		return
	}
	if t := o.backlog; t != nil && f.number != 0 {
		if t.Done(f.number); o.backlog != nil {
			c.feed(t)
		}
	}
}

// confirm notes that the broker has read everything up to a packet. Where it has only QoS 0, that is the acknowledgement.
func (c *conn) confirm(serial uint64) {
	c.confirmed = max(c.confirmed, serial)
	for c.Limits.QoS() == 0 && c.flying.Len() > 0 && c.flying.At(0).serial <= serial {
		c.land(0, packet.Success, "")
	}
}

// abandon takes back what was in flight. A broker that has no way to refuse an event
// hangs up or ignores it, so with a suspicion the oldest may be the cause.
func (c *conn) abandon(suspicion string) {
	for first := true; c.flying.Len() > 0; first = false {
		f := c.flying.Pop()
		o := f.topic
		if o == nil {
			continue
		}
		o.stream.Pinned--
		if first && suspicion != "" {
			if o.refusals++; o.refusals >= hangUps {
				c.pause(o, suspicion)
			}
		}
		switch _, lastIsResent := c.unconfirmed[o]; {
		case f.number != 0 && o.backlog != nil:
			o.backlog.Rewind()
			c.feed(o.backlog)
		case f.number == 0 && o.rule.Delivery != plan.DeliveryLatest && (!lastIsResent || o.lastSerial != f.serial):
			c.drop(o.rule, unacknowledged, 1, o.stream.Topic.Name)
		}
	}
}

// pause keeps a topic that the far broker refuses from holding up the others. Its backlog stays.
func (b *bridge) pause(o *outbound, cause string) {
	if o.resumeAt != 0 {
		return
	}
	o.refusals = max(o.refusals, hangUps-1) + 1
	wait := min(float64(firstPause)*math.Exp2(float64(o.refusals-hangUps)), float64(longestPause))
	o.resumeAt, o.refusal, b.paused[o] = b.table.Now+time.Duration(wait), cmp.Or(cause, o.refusal), struct{}{}
	o.stream.Place()
	b.warn(paused, "the far broker refuses a topic; it will be tried again", "topic", o.stream.Topic.Name, "cause", cause)
}

// resume ends the pauses that are over, and forgets the topics that have been taken since.
func (b *bridge) resume() {
	for o := range b.paused {
		switch {
		case o.resumeAt == 0 && o.refusals == 0:
			delete(b.paused, o)
		case o.resumeAt != 0 && o.resumeAt <= b.table.Now:
			o.resumeAt = 0
			if o.stream.Place(); o.backlog != nil {
				o.backlog.Rewind()
				b.feed(o.backlog)
			}
		}
	}
}
