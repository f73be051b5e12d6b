package bridge

import (
	"errors"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/bridge/spool"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
)

// spooled is the tag of an item that stands for a topic's next event in the spool.
const spooled = 1

func (b *bridge) store(s *route.Stream, item sched.Item) {
	b.set.appends++
	b.appended = b.set.appends
	if t := b.spool.Append(s.Topic.Name, time.Now(), encode(item)); t != nil {
		b.feed(t)
	}
}

// encode makes a PUBLISH of MQTT 5. The spool has the topic, so an alias takes its place.
func encode(item sched.Item) []byte {
	p := packet.Publish{Message: message.Message{Payload: item.Payload, Retained: item.Retain, Properties: item.Properties}, Alias: 1}
	return p.Append(make([]byte, 0, p.Size(packet.V5)), packet.V5)
}

func decode(data []byte) (message.Message, error) {
	var p packet.Publish
	frame, size, err := packet.Split(data)
	if err != nil || size != len(data) {
		return p.Message, errors.New("the event has the wrong length")
	}
	err = frame.DecodePublish(packet.V5, &p)
	return p.Message, err
}

// feed gives the scheduler a topic's next event, unless it has it.
func (b *bridge) feed(t *spool.Topic) {
	if b.client == nil {
		return
	}
	o, _ := t.State.(*outbound)
	if o == nil {
		s := b.client.Stream(t.Name)
		if s == nil {
			b.unfed[t] = struct{}{}
			return
		}
		o = outboundOf(s)
		o.backlog, t.State = t, o
		s.Pinned++
	}
	if o.queued {
		return
	}
	e, ok := t.Peek()
	if !ok {
		return
	}
	// The item is new, so that a backlog counts as traffic at the rate at which it is sent. As state, it has no deadline.
	event := b.table.Stamp(&sched.Event{Message: message.Message{Topic: t.Name, Payload: e.Data, Retained: true}})
	o.stream.Treatment()
	q := o.stream.Queue(true)
	q.Move((*session)(b).Lane(o.stream, true))
	o.queued = true
	q.Offer(sched.Item{Event: event, QoS: 1, Tag: spooled})
}

// next returns a topic's first event that is not in flight, and gives up those that cannot be sent any more.
func (b *bridge) next(o *outbound) (m message.Message, number uint64, ok bool) {
	for o.backlog != nil {
		t := o.backlog
		e, ok := t.Peek()
		if !ok {
			break
		}
		m, err := decode(e.Data)
		why := reason(spool.Damaged)
		if err == nil {
			if m.Properties, ok = aged(m.Properties, time.Since(e.At)); ok {
				return m, e.Number(), true
			}
			why = expired
		}
		b.drop(o.rule, why, 1, t.Name)
		t.Done(e.Number())
	}
	return m, 0, false
}

// aged takes a message's wait off its expiry, and reports whether it still lives.
func aged(p *message.Properties, wait time.Duration) (*message.Properties, bool) {
	if p == nil || p.Expiry == nil || wait < time.Second {
		return p, true
	}
	left, changed := int64(*p.Expiry)-int64(wait/time.Second), *p
	changed.Expiry = new(uint32(max(left, 0)))
	return &changed, left > 0
}

func (b *bridge) emptied(t *spool.Topic) {
	if o, _ := t.State.(*outbound); o != nil {
		o.backlog, t.State = nil, nil
		o.stream.Pinned--
	}
	delete(b.unfed, t)
}

func (b *bridge) lost(t *spool.Topic, events uint64, why spool.Loss) {
	b.drop(b.ruleFor(t.Name), reason(why), events, t.Name)
}
