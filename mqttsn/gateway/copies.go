package gateway

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

// The network may deliver a request again after later ones. MQTT-SN has no
// means to tell, so the gateway remembers for a while what it has done.

const maxRecentRequests = 32

var digestSeed = maphash.MakeSeed()

// request is a recent SUBSCRIBE or UNSUBSCRIBE.
type request struct {
	digest    uint32
	messageID uint16
	at        time.Duration
}

// connectWindow is how long a copy of a CONNECT or of a sleep request is looked
// for. It is short, as these have no message id to tell them from new ones.
func (c *core) connectWindow() time.Duration { return max(c.config.Retry, time.Second) }

// copyWindow is how long a copy of any other request is looked for.
func (c *core) copyWindow() time.Duration { return 3 * c.connectWindow() }

// recognize notes a request. It reports whether it came before, and whether
// one with another message id came since. Some clients use one id for
// everything, and only that shows that this is not one of them.
func (c *core) recognize(s *session, p *mqttsn.Packet, filter string) (seen, overtaken bool) {
	s.recent = slices.DeleteFunc(s.recent, func(r request) bool { return c.Now-r.at > c.copyWindow() })
	digest := uint32(maphash.String(digestSeed, filter)) ^ uint32(p.Type) ^ uint32(p.QoS&3)<<8 ^ uint32(p.TopicKind)<<10
	if slices.ContainsFunc(s.recent, func(r request) bool { return r.digest == digest && r.messageID == p.MessageID }) {
		return true, s.recent[len(s.recent)-1].messageID != p.MessageID
	}
	if len(s.recent) == maxRecentRequests {
		s.recent = slices.Delete(s.recent, 0, 1)
	}
	s.recent = append(s.recent, request{digest, p.MessageID, c.Now})
	return false, false
}
