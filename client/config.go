package client

import (
	"crypto/tls"
	"log/slog"
	"net/netip"
	"time"

	"github.com/priodex/priodex/plan"
)

// Config says who subscribes, and where. Only ID is required.
type Config struct {
	// ID names the subscriber. A later client with the same ID replaces this one's intent.
	ID string
	// Coordinators are base URLs, tried in turn. The default is http://127.0.0.1:8080.
	Coordinators []string
	// Token is the bearer token, where the coordinator asks for one.
	Token string
	// TLS is for https URLs: a private authority, or a client certificate.
	TLS *tls.Config

	// Address is the local address at which events are to arrive. The default
	// is the one that the coordinator sees requests come from.
	Address netip.Addr
	// Link names the subscriber's link, where its address does not decide it.
	Link string
	// Flows is how many UDP ports to offer, from 1 to 64; the default is 7.
	// Only those that the plan uses are connected.
	Flows int
	// TTL is how long the intent outlives a client that vanishes. The default is a minute.
	TTL time.Duration

	// Active turns on the recovery of lost events. Its zero value suits most links.
	Active *Checks
	// OnGap is told of events that will never come. It must not block.
	OnGap func(Gap)
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// Subscription says what the events that match a topic filter are worth.
type Subscription struct {
	// Topic is an MQTT topic filter.
	Topic string
	// Utility defaults to a logarithm of weight 1.
	Utility plan.Utility
	// Deadline is the delay after which an event is worth nothing.
	Deadline time.Duration
	// MinSuccess is a floor on the delivered share. An intent whose floor cannot be met is refused.
	MinSuccess float64
	// QoS 1 and 2 are acknowledged, and wait their turn by worth. Under one of
	// the paper's drop policies they become QoS 0 where the link cannot carry them.
	QoS int
	// LatestOnly has active checks recover only a topic's newest event, and
	// delivers none after a newer one. [plan.DeliveryLatest] implies it.
	LatestOnly bool
	// Delivery says what happens to events that have to wait for the link.
	Delivery plan.Delivery
	// MaxRate, if set, is the most events a second for each topic, even on an idle link.
	MaxRate float64
}

func (s Subscription) wantsLatest() bool { return s.LatestOnly || s.Delivery == plan.DeliveryLatest }

// Checks sets when a client asks the gateway for what it missed. Zero fields take their defaults.
type Checks struct {
	// Strategy changes the interval t after a check that found k losses:
	//
	//	           k = 0                  k > 0
	//	aimd       t + Delta              t/Alpha               (the default)
	//	weighted   t + Delta              t(1 + Alpha·k)/(k + 1)
	//	estimated  leap towards the       t/Alpha
	//	           next expected loss
	//	halving    Initial                t/2
	//	random     Initial, give or take a half
	//	constant   Initial
	//
	// The first three also check early when they know that something is missing.
	Strategy string
	// The interval starts at Initial (3 s), and stays between Min (250 ms) and Max (10 s).
	Initial, Min, Max time.Duration
	// Alpha is above 1 (default 2), but between 0 and 1 (default 0.5) for weighted.
	Alpha float64
	// Delta defaults to 500 ms.
	Delta time.Duration
	// Tune fits Alpha and Delta to the losses seen, under aimd and estimated.
	Tune bool

	// Congestion says when a reply is slow: past a bound that the gateway has
	// "announced" (the default), past the "fixed" Bound, or well past the moving
	// "average". A refusal, or no reply, is always congestion.
	Congestion string
	// Bound defaults to 200 ms.
	Bound time.Duration
	// Backoff says where the extra wait starts on congestion: at the pace that
	// the gateway has "announced" (the default), at the last calm "interval", or
	// at the backoff that worked before ("history"). With "off" there is none.
	Backoff string
	// The backoff stays between BackoffMin (100 ms) and BackoffMax (4 s).
	BackoffMin, BackoffMax time.Duration
	// Beta multiplies the backoff while congestion lasts. It is at least 2, the default.
	Beta float64
}

// Event is one publication.
type Event struct {
	Topic   string
	Payload []byte
	// Received is when it was read from the socket.
	Received time.Time
	// Retained marks the broker's stored message for a new subscription.
	Retained bool
	// Recovered marks an event that was lost and sent again, and so may follow newer ones.
	Recovered bool
}

// Gap stands for events that the plan meant for the client, and that will never come.
type Gap struct {
	// Topics are the filters of the flow that they belonged to.
	Topics []string
	// Count is 0 when the number is unknown, and may be none.
	Count  uint64
	Reason string
}

// Assignment is what the coordinator has decided for the client.
type Assignment struct {
	// Gateway is the host:port of the MQTT-SN gateway.
	Gateway string
	// Subscriptions give each one's flow, class, delivered share and predicted delay.
	Subscriptions []plan.Outcome
	// Pending says what enforcement still awaits, and is empty once it is in force.
	Pending string
}

// Stats holds a client's totals. The counts from Lost on need active checks.
type Stats struct {
	// Received counts the events that arrived by themselves.
	Received uint64 `json:"received"`
	// Overflowed counts those dropped because the application fell behind.
	Overflowed uint64 `json:"overflowed"`
	// Lost events did not arrive by themselves. In time each is Recovered,
	// Superseded by a newer one of a topic that wants only the latest, or Gone.
	Lost       uint64 `json:"lost"`
	Recovered  uint64 `json:"recovered"`
	Superseded uint64 `json:"superseded"`
	Gone       uint64 `json:"gone"`
	// Duplicates were not passed on.
	Duplicates uint64 `json:"duplicates"`
	Checks     uint64 `json:"checks"`
	Unanswered uint64 `json:"unanswered"`
	Refused    uint64 `json:"refused"`
	// Interval is the shortest time between checks among the flows.
	Interval time.Duration `json:"interval_ns"`
}

// RefusedError is a coordinator's refusal, such as of a bad intent or a missing token.
type RefusedError struct {
	// Status is the HTTP status code.
	Status int
	// Detail is the coordinator's explanation, which names the field at fault.
	Detail string

	retryAfter time.Duration
}

func (e *RefusedError) Error() string { return "the coordinator refused: " + e.Detail }
