package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/internal/upstream/dial"
)

// Config describes a gateway. Only Address and Broker are required.
type Config struct {
	// Address is the UDP host:port to listen on. An empty host takes IPv4 and IPv6.
	Address string
	Broker  BrokerConfig
	Logger  *slog.Logger
	// Subnets are the addresses that may use the gateway. With none, all may.
	Subnets []netip.Prefix
	// Permissions, if there are any, bound the topics of each client. The first
	// that matches a client counts, and one that none matches may use no topic.
	Permissions []Permission
	// Predefined gives the topic names that clients know by id.
	Predefined map[uint16]string
	// Retry is the wait before the first retransmission to a new client: 1 s.
	// Later waits follow the round trip, from a quarter to ten times as long.
	Retry time.Duration
	// SessionExpiry is how long a session that is not clean outlives its connection: 24 h.
	SessionExpiry time.Duration
	Limits        Limits
	// Discovery, if set, has the gateway announce itself and answer searches.
	Discovery *Discovery
	// DTLS, if set, is the only way in: the port then ignores plain packets.
	DTLS *DTLS
	// Hub is for priodex's own commands, which serve several protocols from one
	// scheduler. It takes the place of the limits on topics. If it has a broker,
	// that takes the place of Broker, and the hub's owner runs it.
	Hub *hub.Hub
	// Store, which is under the lock of Hub, keeps sessions on disk.
	Store *kept.Store
}

// BrokerConfig says how to reach the MQTT broker.
type BrokerConfig struct {
	// URL is host:port, or has the scheme mqtt, mqtts, ws, wss or unix.
	URL                string
	Username, Password string
	TLS                *tls.Config
	// Dial, if set, makes the connection in place of URL and TLS.
	Dial func() (net.Conn, error)
	// ClientID, if set, has the broker keep the gateway's session, and so its
	// QoS 1 and 2 events, while the connection is down.
	ClientID string
	// Limits are those that the broker does not announce.
	Limits BrokerLimits
}

// BrokerLimits are what a broker allows, by a preset or one by one. docs/brokers.md describes them.
type BrokerLimits = dial.Limits

// open prepares the connection, and does no I/O.
func (b BrokerConfig) open(logger *slog.Logger, events func([]upstream.Event), store upstream.Store) (*upstream.Broker, error) {
	return upstream.New(upstream.Config{
		URL: b.URL, Username: b.Username, Password: b.Password, TLS: b.TLS, Dial: b.Dial, ClientID: b.ClientID,
		Limits: b.Limits, Logger: logger, Events: events, Store: store,
	})
}

// Limits bound a gateway's memory. A zero field takes its default.
type Limits struct {
	// Clients bounds the sessions, whether connected, asleep or stored: 100,000.
	Clients int `json:"clients,omitempty"`
	// Subscriptions bounds one client's subscriptions, and apart from them the
	// topics that it registers: 4,096.
	Subscriptions int `json:"subscriptions,omitempty"`
	// Topics bounds the topic names in use: 250,000. All filters together may
	// have four times as many distinct levels.
	Topics int `json:"topics,omitempty"`
	// TopicIDs bounds the pairs of a client and a topic that it uses, and apart
	// from them the subscriptions of all clients: 1,000,000.
	TopicIDs int `json:"topic_ids,omitempty"`
	// Queue bounds the events held for one client that is asleep, away or slow
	// to acknowledge: 10,000.
	Queue int `json:"queue,omitempty"`
	// Payload bounds an event in either direction, in bytes: 65,498, which fills a datagram.
	Payload int `json:"payload,omitempty"`
}

const (
	maxDatagram   = 65507 // over IPv4
	publishHeader = 9     // in its long form
	maxPayload    = maxDatagram - publishHeader
	maxTopicID    = 0xfffe
)

// Validate reports everything wrong with the settings that can be told without the network.
func (c Config) Validate() error {
	var problems []error
	fail := func(format string, args ...any) { problems = append(problems, fmt.Errorf(format, args...)) }
	if _, err := c.Broker.open(nil, nil, nil); err != nil && c.Hub == nil {
		fail("broker: %w", err)
	}
	for _, id := range slices.Sorted(maps.Keys(c.Predefined)) {
		if id == 0 || id > maxTopicID {
			fail("predefined: ids are from 1 to %d, unlike %d", maxTopicID, id)
		} else if err := topic.CheckName(c.Predefined[id]); err != nil {
			fail("predefined[%d]: %w", id, err)
		}
	}
	for _, setting := range []struct {
		name  string
		value int64
	}{
		{"retry", int64(c.Retry)}, {"session_expiry", int64(c.SessionExpiry)},
		{"limits.clients", int64(c.Limits.Clients)}, {"limits.subscriptions", int64(c.Limits.Subscriptions)},
		{"limits.topics", int64(c.Limits.Topics)}, {"limits.topic_ids", int64(c.Limits.TopicIDs)},
		{"limits.queue", int64(c.Limits.Queue)}, {"limits.payload", int64(c.Limits.Payload)},
	} {
		if setting.value < 0 {
			fail("%s: cannot be negative", setting.name)
		}
	}
	if c.Limits.Payload > maxPayload {
		fail("limits.payload: a datagram holds at most %d bytes, not %d", maxPayload, c.Limits.Payload)
	}
	problems = append(problems, validatePermissions(c.Permissions, c.DTLS != nil))
	if c.Discovery != nil {
		problems = append(problems, c.Discovery.validate())
	}
	if c.DTLS != nil {
		problems = append(problems, c.DTLS.validate())
	}
	return errors.Join(problems...)
}

func (c Config) withDefaults() Config {
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Subnets, c.Predefined = slices.Clone(c.Subnets), maps.Clone(c.Predefined)
	c.Retry = cmp.Or(c.Retry, time.Second)
	c.SessionExpiry = cmp.Or(c.SessionExpiry, 24*time.Hour)
	c.Limits = Limits{
		Clients:       cmp.Or(c.Limits.Clients, 100_000),
		Subscriptions: cmp.Or(c.Limits.Subscriptions, 4096),
		Topics:        cmp.Or(c.Limits.Topics, 250_000),
		TopicIDs:      cmp.Or(c.Limits.TopicIDs, 1_000_000),
		Queue:         cmp.Or(c.Limits.Queue, 10_000),
		Payload:       cmp.Or(c.Limits.Payload, maxPayload),
	}
	return c
}
