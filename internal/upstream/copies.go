package upstream

import (
	"bufio"
	"context"
	"crypto/rand"
	"hash/maphash"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// habit is what a broker does with an event that several filters of one client
// match. MQTT 3.1.1 §3.3.5 allows either.
type habit int

const (
	unknownHabit habit = iota
	sendsOne
	sendsCopies
)

const (
	probePatience = 2 * time.Second
	probeGrace    = 250 * time.Millisecond
	maxOwed       = 1 << 16
)

// probe learns the broker's habit by publishing under two overlapping filters.
// It has a connection of its own, as some brokers hang up on a forbidden
// publish, and a $ topic, which nobody's wildcard matches.
func (e *endpoint) probe(ctx context.Context) habit {
	conn, _, err := e.connect(ctx, e.ClientID+"-probe", true)
	if err != nil {
		return unknownHabit
	}
	defer hangUp(conn)
	ctx, cancel := context.WithTimeout(ctx, min(probePatience, e.Timeout))
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	root := "$priodex/probe/" + rand.Text()
	name := root + "/x"
	err = subscribePacket(1, []string{name, root + "/+"}, 0).Write(conn)
	reader, copies := bufio.NewReaderSize(conn, readBuffer), 0
	for err == nil {
		var f frame
		f, err = readFrame(reader)
		if ack, ok := f.control.(*packets.SubackPacket); ok {
			if len(ack.ReturnCodes) != 2 || ack.ReturnCodes[0]|ack.ReturnCodes[1] != 0 {
				break
			}
			for _, payload := range []string{"count", "end"} {
				publish := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
				publish.TopicName, publish.Payload = name, []byte(payload)
				_ = publish.Write(conn) // the next write fails too
			}
			err = packets.NewControlPacket(packets.Pingreq).Write(conn)
		}
		if _, ok := f.control.(*packets.PingrespPacket); ok { // the events are not far behind, unless they are forbidden
			err = conn.SetReadDeadline(time.Now().Add(probeGrace))
		}
		switch text := string(f.Payload); {
		case text == "count":
			copies++
		case text == "end" && copies > 1:
			return sendsCopies
		case text == "end":
			return sendsOne
		}
	}
	e.Logger.Debug("the broker does not allow the probe; its traffic will show whether it sends copies", "topic", name)
	return unknownHabit
}

// copyCounter recognises the further copies of an event. It counts rather than
// compares, so an event that is really published twice is handed over twice.
type copyCounter struct {
	habit habit
	// owed holds the copies yet to come, by digest, for the events since the
	// last round trip and for those of the one before.
	owed, owedBefore map[uint64]int
	dropped          int // since the last round trip
	busyTrips        int
}

var digestSeed = maphash.MakeSeed()

func digest(e Event) uint64 {
	return maphash.String(digestSeed, e.Topic)*31 + maphash.Bytes(digestSeed, e.Payload)
}

// isCopy reports whether e is one of the copies that are owed.
func (c *copyCounter) isCopy(e Event) bool {
	if !c.expecting() {
		return false
	}
	key := digest(e)
	for _, owed := range [...]map[uint64]int{c.owedBefore, c.owed} {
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

func (c *copyCounter) expect(e Event, copies int) {
	if c.owed == nil {
		c.owed = map[uint64]int{}
	}
	if len(c.owed) < maxOwed {
		c.owed[digest(e)] = copies
	}
}

func (c *copyCounter) expecting() bool { return len(c.owed)+len(c.owedBefore) > 0 }

// roundTrip gives up on the copies that a whole round trip has not brought. If
// that is most of them, a broker that could not be probed sends none.
func (c *copyCounter) roundTrip(quiet bool) {
	// A copy may wait at the broker for the two round trips that finish a QoS 2 event.
	if c.busyTrips++; !quiet && c.busyTrips < 3 {
		return
	}
	c.busyTrips = 0
	if c.habit == unknownHabit && len(c.owedBefore) > c.dropped {
		*c = copyCounter{habit: sendsOne}
	}
	c.owed, c.owedBefore, c.dropped = nil, c.owed, 0
}
