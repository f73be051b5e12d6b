package gateway

import (
	"errors"
	"net/netip"
	"time"

	mqtt "github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/mqttsn"
)

const (
	// A small client has no screen, so the log is where its owner learns why it was refused. Each
	// address gets one line for each cause in a period, and all together at most maxExplained.
	explainPeriod = 10 * time.Minute
	maxExplained  = 256
)

// explanations is what has been logged in this period.
type explanations struct {
	given map[explanation]bool
	until time.Duration
}

type explanation struct {
	remote netip.Addr
	id     string
	what   string
}

// decline counts a packet that goes no further, and logs why. The id is empty if it is not known.
func (c *core) decline(from netip.AddrPort, id string, why route.Reason, what string, details ...any) {
	c.Discard(why)
	e := &c.explanations
	if c.Now >= e.until {
		e.given, e.until = map[explanation]bool{}, c.Now+explainPeriod
	}
	key := explanation{from.Addr(), id[:min(len(id), maxClientID)], what}
	if e.given[key] || len(e.given) >= maxExplained {
		return
	}
	e.given[key] = true
	who := []any{"address", from}
	if id != "" {
		who = append(who, "client", key.id)
	}
	c.config.Logger.Warn("refused "+what, append(who, details...)...)
	if len(e.given) == maxExplained {
		c.config.Logger.Warn("further refusals of clients are only counted", "for", (e.until - c.Now).Round(time.Second))
	}
}

func (s *session) decline(why route.Reason, what string, details ...any) {
	s.core.decline(s.client.Address(), s.client.ID, why, what, details...)
}

// short cuts a client's text down for the log.
func short(text string) string { return text[:min(len(text), 200)] }

// isFinal reports whether a broker's error would only recur.
func isFinal(err error) bool {
	_, refused := errors.AsType[*mqtt.Error](err)
	return refused
}

// codeFor counts a broker's error, and returns how to tell a client. Only congestion invites it to try again.
func (c *core) codeFor(from netip.AddrPort, id, topic string, err error) mqttsn.ReturnCode {
	refusal, ok := errors.AsType[*mqtt.Error](err)
	switch {
	case !ok:
		c.Discard(route.BrokerUnavailable)
		return mqttsn.Congestion
	case c.brokerLogs:
		c.Discard(route.BrokerRefused)
	default:
		c.decline(from, id, route.BrokerRefused, "a request that the broker does not allow", "topic", short(topic), "reason", err)
	}
	switch refusal.Reason {
	case mqtt.QuotaExceeded, mqtt.MessageRateTooHigh, mqtt.ServerBusy:
		return mqttsn.Congestion
	}
	return mqttsn.NotSupported
}

// onRevoked ends a subscription that the broker no longer allows. MQTT-SN can say
// that only by a DISCONNECT, after which the client subscribes again and is refused.
func (c *core) onRevoked(sub *subscription, err error) {
	s := sub.session
	if s.subscription(sub.Filter) != sub {
		return
	}
	s.decline(route.BrokerRefused, "a subscription that was in force", "filter", short(sub.Filter), "reason", err)
	if c.unsubscribe(sub); s.state != away {
		c.reply(s, mqttsn.Packet{Type: mqttsn.Disconnect})
		c.disconnect(s)
	}
}
