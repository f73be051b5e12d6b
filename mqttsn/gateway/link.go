package gateway

import "github.com/priodex/priodex/internal/active/check"

// shortHeader is the part of a link's overhead that is the header of a PUBLISH.
const shortHeader = 7

// link is a [Link] with the state that outlives a policy. Its ReliableBudget falls as it is granted.
type link struct {
	Link
	pacer    *pacer
	stats    []ClassStats
	recovery *check.Link[*session]
}

func (l *link) class(class int16) *ClassStats {
	for len(l.stats) <= int(class) {
		l.stats = append(l.stats, ClassStats{})
	}
	return &l.stats[class]
}

// eventSize is the bytes that an event takes on the link.
func (l *link) eventSize(payload int) int {
	if room := l.MTU - l.Overhead; l.MTU > 0 && payload > room {
		return payload + (payload+room-1)/room*l.Overhead
	}
	return payload + l.Overhead
}

// packetSize is the bytes that an encoded packet takes on the link, which may be nil.
func (l *link) packetSize(length int) int {
	if l == nil {
		return length
	}
	return max(length, l.eventSize(length-shortHeader))
}

func (l *link) recoveryBudget() *check.Link[*session] {
	if l == nil {
		return nil
	}
	return l.recovery
}
