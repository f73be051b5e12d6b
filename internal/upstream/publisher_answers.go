package upstream

import (
	"maps"
	"time"

	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
)

const (
	// maxStrikes is how many hang-ups show that a request is their cause, and not the network.
	maxStrikes = 2
	// probationPause is the least time between one client's publishes that end in a hang-up.
	probationPause = 500 * time.Millisecond
)

func (p *publisher) receiveRest() {
	for len(p.link.answers) > 0 {
		p.receive(<-p.link.answers)
	}
}

func (p *publisher) receive(answer packet.Packet) {
	p.pinger.silence = 0
	ack, ok := answer.(*packet.Ack)
	if !ok {
		p.pinger.answered++
		p.settle()
		return
	}
	switch item := p.byID[ack.ID]; {
	case item == nil || !item.inFlight:
		if ack.Kind == packet.PUBREC && !ack.Reason.Failed() { // it was given up, and the broker must not wait for ever
			p.out = (&packet.Ack{Kind: packet.PUBREL, ID: ack.ID}).Append(p.out, p.link.Version)
		}
	case ack.Reason.Failed() && ack.Kind != packet.PUBCOMP:
		err := &packet.Error{Reason: ack.Reason, Text: "the broker refused the event" + dial.Quote(ack.Text)}
		p.note(refused, item.From, item.Topic, err)
		p.finish(item, err)
	case ack.Kind == packet.PUBREC:
		item.received, item.passed, item.ping = true, time.Time{}, p.pinger.sent+1
		p.out = (&packet.Ack{Kind: packet.PUBREL, ID: ack.ID}).Append(p.out, p.link.Version)
	default:
		p.succeed(item)
	}
}

// settle notes that the broker is past all that came before its next untried publication.
func (p *publisher) settle() {
	for p.unsettled.Len() > 0 {
		if item := *p.unsettled.At(0); item.untried && item.ping > p.pinger.answered && !item.received && !item.finished {
			break
		}
		item := p.unsettled.Pop()
		if item.QoS == 0 && item.inFlight {
			p.succeed(item)
		}
		if p.alone == item {
			p.alone = nil
		}
	}
}

func (p *publisher) succeed(item *publication) {
	if item.untried {
		p.tried.add(item)
	}
	switch {
	case item.triesUnretained:
		key := banKeyOf(item)
		key.retained = true
		p.ban(key, ban{})
		p.note(retainDropped, item.From, item.Topic, nil)
	case item.triesQoS1:
		p.learnNoQoS2()
	}
	if item.triesQoS1 {
		p.note(qosLowered, item.From, item.Topic, nil)
	}
	p.finish(item, nil)
}

// takeBack returns to their queues the publications that a link took with it, and blames the first untried one.
func (p *publisher) takeBack(l *link) {
	var suspect *publication
	if p.settle(); l.suspect == publishing && p.unsettled.Len() > 0 {
		suspect = *p.unsettled.At(0)
	}
	for p.unsettled.Len() > 0 {
		p.unsettled.Pop()
	}
	p.out, p.outPing, p.tried.ways = p.out[:0], 0, nil // what it took before may be what it now hangs up on
	var expired []*publication
	for s := range p.senders {
		s.next = 0
		for i := range s.items.Len() {
			item := *s.items.At(i)
			if item.inFlight && item != suspect && time.Since(item.firstSent) > p.timeout {
				expired = append(expired, item)
			}
			p.land(item)
		}
		p.giveTurn(s)
	}
	for _, item := range expired {
		p.finish(item, ErrOffline)
	}
	if suspect == nil {
		return
	}
	reason, stated := l.reason()
	if suspect.strikes++; suspect.strikes < maxStrikes && !stated && !p.onProbation(suspect.sender, time.Now()) {
		return
	}
	p.putOnProbation(suspect.From)
	if !p.tryWithLess(suspect, true) {
		p.giveUp(suspect, hungUp, packet.Errorf(reason, "the broker hangs up on this event"))
	}
}

// tryWithLess takes from a publication the next thing that a broker may lack, if there is one.
func (p *publisher) tryWithLess(item *publication, retainToo bool) bool {
	switch {
	case item.QoS == 2 && !p.tried.qos2:
		item.QoS, item.triesQoS1 = 1, true
	case item.Retained && retainToo && len(item.Payload) > 0:
		item.Retained, item.triesUnretained = false, true
	default:
		return false
	}
	p.renumber(item)
	return true
}

func (p *publisher) giveUp(item *publication, what incident, err error) {
	key := banKeyOf(item)
	key.retained = key.retained || item.triesUnretained
	p.ban(key, ban{incident: what, err: err, size: item.size()})
	p.note(what, item.From, item.Topic, err)
	p.finish(item, err)
}

// banKeyOf names the client, since the cause may lie in a payload that only it sends.
func banKeyOf(item *publication) banKey {
	return banKey{publish: true, client: item.From, topic: item.Topic, retained: item.Retained}
}

func (p *publisher) putOnProbation(client string) {
	now := time.Now()
	if len(p.probation) >= maxBans {
		maps.DeleteFunc(p.probation, func(_ string, since time.Time) bool { return now.Sub(since) > probationPause })
	}
	p.probation[client] = now
}

// onProbation reports whether a client has lately made the broker hang up, and pauses it if that was just now.
func (p *publisher) onProbation(s *sender, now time.Time) bool {
	since, ok := p.probation[s.name]
	if ok && now.Sub(since) > banTime {
		delete(p.probation, s.name)
		return false
	}
	s.notBefore = since.Add(probationPause)
	return ok
}

// giveUpOnIgnored deals with the publications that the broker has passed over.
// It reports whether any is old enough to be worth a ping.
func (p *publisher) giveUpOnIgnored(now time.Time) (overdue bool) {
	var late []*publication
	for _, item := range p.byID {
		switch patience := p.timeout / 2; {
		case !item.inFlight:
		case item.ping > p.pinger.answered:
			overdue = overdue || now.Sub(item.firstSent) > p.patience()
		case item.passed.IsZero():
			item.passed = now
		case now.Sub(item.passed) > patience, item.untried && !item.received && item.QoS == 2 && !p.tried.qos2 && now.Sub(item.passed) > p.patience():
			late = append(late, item)
		}
	}
	for _, item := range late {
		p.land(item)
		item.sender.next = 0
		p.giveTurn(item.sender)
		if !item.received && p.tryWithLess(item, false) {
			continue
		}
		// A broker over its rate discards at random, so silence is not held against the topic.
		err := packet.Errorf(packet.UnspecifiedError, "the broker did not acknowledge this event")
		p.note(ignored, item.From, item.Topic, err)
		p.finish(item, err)
	}
	return overdue
}
