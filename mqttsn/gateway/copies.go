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
	digest    uint64
	at        time.Duration
	messageID uint16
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
	s.recent = slices.DeleteFunc(s.recent, func(r request) bool { return c.now-r.at > c.copyWindow() })
	digest := maphash.String(digestSeed, filter) ^ uint64(p.Type)<<16 ^ uint64(p.QoS&3)<<24 ^ uint64(p.TopicKind)<<26 ^ uint64(p.MessageID)
	if slices.ContainsFunc(s.recent, func(r request) bool { return r.digest == digest }) {
		return true, s.recent[len(s.recent)-1].messageID != p.MessageID
	}
	if len(s.recent) == maxRecentRequests {
		s.recent = slices.Delete(s.recent, 0, 1)
	}
	s.recent = append(s.recent, request{digest, c.now, p.MessageID})
	return false, false
}
