package gateway

import (
	"context"
	"time"
)

// reason is why an event or a client's packet went no further.
type reason uint8

const (
	// Events on their way to a client.
	shed reason = iota
	linkFull
	overload
	clientFull
	disconnected
	topicRefused
	noSubscriber
	sendFailed

	// Either direction.
	tooLarge
	topicLimit

	// Packets from a client.
	notAdmitted
	malformed
	noSession
	unexpected
	flooding
	clientLimit
	subscriptionLimit
	invalidTopic
	duplicate
	brokerUnavailable
	handshakeFailed

	reasons
)

// reasonNames are the keys of [Stats.Discards].
var reasonNames = [reasons]string{
	shed:              "shed",
	linkFull:          "link_full",
	overload:          "overload",
	clientFull:        "client_full",
	disconnected:      "disconnected",
	topicRefused:      "topic_refused",
	noSubscriber:      "no_subscriber",
	sendFailed:        "send_failed",
	tooLarge:          "too_large",
	topicLimit:        "topic_limit",
	notAdmitted:       "not_admitted",
	malformed:         "malformed",
	noSession:         "no_session",
	unexpected:        "unexpected",
	flooding:          "flooding",
	clientLimit:       "client_limit",
	subscriptionLimit: "subscription_limit",
	invalidTopic:      "invalid_topic",
	duplicate:         "duplicate",
	brokerUnavailable: "broker_unavailable",
	handshakeFailed:   "handshake_failed",
}

func (c *core) discard(why reason) { c.discards[why]++ }

// alarming are the reasons that an operator can do something about.
var alarming = [...]reason{overload, clientFull, sendFailed, tooLarge, topicLimit, notAdmitted, clientLimit, subscriptionLimit, handshakeFailed}

// logDiscards warns of each alarming reason at most once a minute. It has its
// own goroutine, so that a slow log holds up no delivery.
func (g *Gateway) logDiscards(ctx context.Context) {
	var logged [reasons]uint64
	var quietUntil [reasons]time.Time
	for ticks := time.Tick(choreInterval); ; {
		select {
		case <-ctx.Done():
			return
		case now := <-ticks:
			g.lock()
			counts := g.core.discards
			g.unlock()
			for _, why := range alarming {
				if counts[why] > logged[why] && now.After(quietUntil[why]) {
					g.logger.Warn("the gateway discarded packets", "reason", reasonNames[why], "count", counts[why]-logged[why])
					logged[why], quietUntil[why] = counts[why], now.Add(time.Minute)
				}
			}
		}
	}
}
