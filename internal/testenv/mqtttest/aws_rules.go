package mqtttest

import (
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

const awsFiltersPerRequest, awsFilters, awsPublishRate, awsPayload = 8, 50, 100, 128 << 10

func (a *AWS) hangUp() bool {
	a.counts.HungUp++
	return false
}

func (a *AWS) publish(from *awsSession, p *packet.Publish) bool {
	from.recent = slices.DeleteFunc(from.recent, func(at time.Time) bool { return time.Since(at) >= time.Second })
	switch {
	case awsForbids(p.Topic) || len(p.Payload) > awsPayload:
		return a.hangUp()
	case p.QoS == 2:
		a.counts.Ignored++
		return true
	case len(from.recent) >= awsPublishRate:
		a.counts.Discarded++
		return true
	}
	from.recent = append(from.recent, time.Now())
	if p.Retained {
		if a.retained[p.Topic] = p.Message; len(p.Payload) == 0 {
			delete(a.retained, p.Topic)
		}
	}
	p.Retained = false
	for _, s := range a.sessions {
		for filter, qos := range s.filters {
			parent, deep := strings.CutSuffix(filter, "/#")
			if topic.Covers(filter, p.Topic) && (!deep || !topic.Covers(parent, p.Topic)) {
				s.deliver(p.Message, qos)
			}
		}
	}
	if p.QoS == 1 {
		from.send(&packet.Ack{Kind: packet.PUBACK, ID: p.ID})
	}
	return true
}

func (s *awsSession) deliver(m message.Message, qos byte) {
	p := &packet.Publish{Message: m}
	if p.QoS = min(m.QoS, qos); p.QoS > 0 {
		s.lastID = max(s.lastID+1, 1)
		p.ID, s.unacked = s.lastID, append(s.unacked, p)
	}
	s.send(p)
}

func (a *AWS) subscribe(s *awsSession, p *packet.Subscribe) bool {
	total, ack := len(s.filters), &packet.Suback{ID: p.ID}
	for _, sub := range p.Subscriptions {
		if _, held := s.filters[sub.Filter]; !held {
			total++
		}
		if awsForbids(sub.Filter) || total > awsFilters || len(p.Subscriptions) > awsFiltersPerRequest || p.Properties.SubscriptionID != 0 {
			return a.hangUp()
		}
		if sub.QoS == 2 {
			a.counts.Ignored++
			return true
		}
		ack.Reasons = append(ack.Reasons, packet.Reason(sub.QoS))
	}
	s.send(ack)
	for _, sub := range p.Subscriptions {
		s.filters[sub.Filter] = sub.QoS
		if m, ok := a.retained[sub.Filter]; ok && sub.RetainHandling != packet.SendNoRetained {
			s.deliver(m, sub.QoS)
		}
	}
	return true
}
