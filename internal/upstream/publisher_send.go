package upstream

import (
	"time"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
)

const (
	maxInFlight = 512
	// maxInFlightQoS2 stays under Mosquitto's default of 20, beyond which it
	// acknowledges an MQTT 3.1.1 client's QoS 2 publishes and discards them.
	maxInFlightQoS2 = 16
	// lastPublishID leaves the ids above it to the subscriber.
	lastPublishID = 0xbfff
	writeSize     = 64 << 10
	maxTried      = 1 << 16
)

// tried is what the broker has been seen to take.
type tried struct {
	// ways has, for each topic, a bit for each pair of a QoS and a retain flag.
	ways    map[string]uint8
	largest int
	qos2    bool
}

func way(item *publication) uint8 {
	if item.Retained {
		return 8 << item.QoS
	}
	return 1 << item.QoS
}

func (t *tried) has(item *publication) bool {
	return t.ways[item.Topic]&way(item) != 0 && item.size() <= t.largest
}

func (t *tried) add(item *publication) {
	if t.ways == nil || len(t.ways) >= maxTried {
		t.ways = map[string]uint8{}
	}
	t.ways[item.Topic] |= way(item)
	t.largest, t.qos2 = max(t.largest, item.size()), t.qos2 || item.QoS == 2
}

// sendWhatFits gives each sender one publication a turn. It returns how long to wait if the broker's rate stopped it.
func (p *publisher) sendWhatFits(now time.Time) (wait time.Duration) {
	defer p.flush()
	window := dial.Tighter(maxInFlight, p.link.Limits.InFlight)
	for passed := 0; passed < p.turns.Len() && p.alone == nil && p.link.alive.Err() == nil; {
		if p.limiter != nil {
			if tokens := p.limiter.TokensAt(now); tokens < 1 {
				return time.Duration((1-tokens)/float64(p.limiter.Limit())*float64(time.Second)) + 1
			}
		}
		s := p.turns.Pop()
		s.hasTurn = false
		item := p.nextOf(s)
		if item == nil || s.holding || now.Before(s.notBefore) {
			continue
		}
		item.untried = item.strikes > 0 || !p.tried.has(item)
		suspect := item.strikes > 0 || item.untried && p.onProbation(s, now)
		switch {
		case s.notBefore.After(now), item.untried && s.untried > window/4: // what the broker ignores must leave room for the others
		case suspect && p.unsettled.Len() > 0: // all wait, or it would never be alone
			s.hasTurn = true
			p.turns.PushFront(s)
			return 0
		case !p.hasRoom(item, window):
			passed++
			p.giveTurn(s)
		default:
			if p.send(item, now); suspect {
				p.alone = item
			}
			passed = 0
			p.giveTurn(s)
		}
	}
	return 0
}

func (p *publisher) hasRoom(item *publication, window int) bool {
	switch {
	case p.pinger.sent-p.pinger.answered >= maxInFlight:
		return false
	case item.QoS == 2 && p.link.Version < packet.V5 && p.flying[2] >= maxInFlightQoS2:
		return false
	}
	return item.QoS == 0 || p.flying[1]+p.flying[2] < window
}

// nextOf returns a sender's next publication, made fit for the broker. It ends those that cannot be.
func (p *publisher) nextOf(s *sender) *publication {
	for s.next < s.items.Len() {
		item := *s.items.At(s.next)
		if item.finished || item.inFlight {
			s.next++
		} else if what, err := p.fit(item); err != nil {
			p.note(what, item.From, item.Topic, err)
			p.finish(item, err)
		} else {
			return item
		}
	}
	return nil
}

func (p *publisher) fit(item *publication) (incident, error) {
	limits := p.limits.Load()
	if item.QoS > limits.QoS() {
		p.note(qosLowered, item.From, item.Topic, nil)
		p.renumber(item)
		item.QoS = limits.QoS()
	}
	if err := limits.CheckPublish(item.Event, p.link.Version); err != nil {
		return overLimit, err
	}
	b, banned := ban{}, false
	if len(p.probation) > 0 {
		b, banned = p.banned(banKeyOf(item), item.size())
	}
	if banned && b.err != nil {
		return b.incident, b.err
	}
	if item.Retained && (limits.NoRetain || banned) {
		p.note(retainDropped, item.From, item.Topic, nil)
		item.Retained = false
	}
	return 0, nil
}

func (p *publisher) send(item *publication, now time.Time) {
	repeated := item.id != 0
	for item.QoS > 0 && item.id == 0 {
		if p.lastID = p.lastID%lastPublishID + 1; p.byID[p.lastID] == nil {
			item.id, p.byID[p.lastID] = p.lastID, item
		}
	}
	if item.received {
		p.out = (&packet.Ack{Kind: packet.PUBREL, ID: item.id}).Append(p.out, p.link.Version)
	} else {
		p.out = (&packet.Publish{Message: item.Event, ID: item.id, Dup: repeated}).Append(p.out, p.link.Version)
	}
	if p.limiter != nil {
		p.limiter.AllowN(now, 1)
	}
	item.sender.next++
	if item.QoS == 0 && !item.untried && p.unsettled.Len() == 0 {
		p.finish(item, nil)
	} else {
		p.track(item, now)
	}
	if len(p.out) >= writeSize {
		p.flush()
	}
}

func (p *publisher) track(item *publication, now time.Time) {
	if item.firstSent.IsZero() {
		item.firstSent = now
	}
	item.inFlight, item.passed, item.ping = true, time.Time{}, p.pinger.sent+1
	if p.flying[item.QoS]++; item.untried {
		item.sender.untried++
		// If it must go again at QoS 1, nothing of its client's may have overtaken it.
		item.sender.holding = item.QoS == 2 && !p.tried.qos2
		p.ping(now)
	}
	if item.untried || p.unsettled.Len() > 0 {
		p.unsettled.Push(item)
	}
}

func (p *publisher) ping(now time.Time) {
	p.out, _ = p.pinger.append(p.out, now)
	p.outPing++
}

func (p *publisher) flush() {
	if len(p.out) > 0 {
		p.link.write(publishing, p.out, p.outPing)
		p.out, p.outPing = p.out[:0], 0
	}
}

// renumber makes the next sending of a publication a new publish.
func (p *publisher) renumber(item *publication) {
	delete(p.byID, item.id)
	item.id, item.received = 0, false
}
