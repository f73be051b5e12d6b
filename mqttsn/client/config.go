package client

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

// longestDuration is the most that a packet's duration field holds.
const longestDuration = math.MaxUint16 * time.Second

// Config describes a client. Only Gateway is required.
type Config struct {
	// Gateway is a host:port. A host name is looked up again at each reconnect.
	Gateway string
	// ClientID names the session. It is random if empty. Every gateway takes up to 23 bytes.
	ClientID string

	// Local is the host:port to send from.
	Local string
	// Conn, in place of Local, is a socket that only the client reads until
	// Close, which leaves it open.
	Conn net.PacketConn
	// DTLS, if set, encrypts the connection.
	DTLS *DTLS
	// Node, if set, is the wireless node id under which the client speaks, as
	// through a forwarder (§5.5).
	Node []byte

	// KeepAlive is the longest silence in either direction; 30 s if zero.
	KeepAlive time.Duration
	// RetryInterval is the wait before a request is sent again; 1 s if zero. It doubles twice.
	RetryInterval time.Duration
	// Retries is how often a request is repeated before the session counts as lost; 7 if zero.
	Retries int
	// KeepSession asks the gateway to keep subscriptions and undelivered events between connections.
	KeepSession bool
	// Reconnect restores a lost session and its subscriptions, from the same
	// port, for as long as it takes. Calls that need an answer wait meanwhile.
	Reconnect bool

	// Will is published by the gateway if it loses the client.
	Will *Message
	// Predefined lists the topic ids agreed with the gateway beforehand.
	Predefined map[uint16]string

	// OnMessage gets each event that the gateway sends, in order, even just before
	// Subscribe or just after Unsubscribe returns. It may be slow, and may call the client.
	OnMessage func(Message)
	// OnState is told of each change of state but a call of Close, in its place among the messages.
	// The error gives the cause, or with Active the subscriptions that were not restored.
	OnState func(State, error)
	// QueueLength bounds the messages that wait for OnMessage; 4,096 if zero, and
	// 16 MiB in any case. Beyond it QoS 0 is dropped, and the rest left for the gateway to repeat.
	QueueLength int
	// MaxPacket is the longest packet to receive, and the size of the client's one buffer; 65,535 if zero.
	MaxPacket int
	Logger    *slog.Logger
}

func (c Config) withDefaults() Config {
	c.ClientID = cmp.Or(c.ClientID, rand.Text()[:20])
	c.KeepAlive = cmp.Or(c.KeepAlive, 30*time.Second)
	c.RetryInterval = cmp.Or(c.RetryInterval, time.Second)
	c.Retries = cmp.Or(c.Retries, 7)
	c.QueueLength = cmp.Or(c.QueueLength, 4096)
	c.MaxPacket = cmp.Or(c.MaxPacket, mqttsn.MaxLength)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

func (c Config) check() error {
	switch {
	case c.Gateway == "":
		return errors.New("the gateway's host:port is missing")
	case c.Local != "" && c.Conn != nil:
		return errors.New("set Local or Conn, not both")
	case c.KeepAlive < 0 || c.KeepAlive > longestDuration:
		return fmt.Errorf("KeepAlive must be from 0 to %v", longestDuration)
	case c.RetryInterval < 0 || c.Retries < 0 || c.QueueLength < 0 || c.MaxPacket < 0:
		return errors.New("RetryInterval, Retries, QueueLength and MaxPacket cannot be negative")
	}
	for id, name := range c.Predefined {
		if err := topic.CheckFilter(name); err != nil {
			return fmt.Errorf("predefined topic %d: %w", id, err)
		}
	}
	return checkWill(c.Will)
}

// seconds rounds a duration up to what a packet holds.
func seconds(d time.Duration) uint16 { return uint16((d + time.Second - 1) / time.Second) }

// Message is an event, on its way in or out.
type Message struct {
	Topic   string
	Payload []byte
	// QoS is 0 (at most once), 1 (at least once), 2 (exactly once), or to
	// publish -1 (at most once, with no session and a short or predefined topic).
	QoS    int
	Retain bool
	// Dup is set on a received event that the gateway had sent before.
	Dup bool
	// ID is the message id on the wire. Publish chooses it for QoS 1 and 2, and
	// otherwise sends it as given, where plain MQTT-SN has zero.
	ID uint16
	// Received is when the event arrived, before it waited for OnMessage.
	Received time.Time
}

func (m Message) check(leastQoS int) error {
	if m.QoS < leastQoS || m.QoS > 2 {
		return fmt.Errorf("the QoS must be from %d to 2, not %d", leastQoS, m.QoS)
	}
	return topic.CheckName(m.Topic)
}

// State is where a client stands with its gateway.
type State int

// The states. A client starts as Lost, until it has connected.
const (
	Lost State = iota
	Active
	Asleep
	Closed
)

func (s State) String() string {
	if s < Lost || s > Closed {
		return fmt.Sprintf("State(%d)", int(s))
	}
	return [...]string{"lost", "active", "asleep", "closed"}[s]
}

// Stats holds counters that only grow.
type Stats struct {
	// Received counts the events queued for OnMessage.
	Received uint64
	// Dropped counts the QoS 0 events for which the queue had no room.
	Dropped uint64
	// UnknownTopic counts the events refused for a topic id that the gateway never explained.
	UnknownTopic uint64
	// Malformed counts the gateway's datagrams that were no packet, or longer than MaxPacket.
	Malformed uint64
	// Retries counts the requests that were sent again.
	Retries uint64
}

// Errors that calls wrap.
var (
	ErrTimeout     = errors.New("the gateway does not answer")
	ErrSessionLost = errors.New("the session with the gateway is lost")
	ErrAsleep      = errors.New("the client is asleep")
	ErrClosed      = errors.New("the client is closed")
)

// RejectedError is a gateway's refusal. Congestion is reported only when the retries have run out.
type RejectedError struct {
	Request mqttsn.Type
	Code    mqttsn.ReturnCode
}

func (e *RejectedError) Error() string {
	return fmt.Sprintf("the gateway answered %v with %q", e.Request, e.Code)
}

func rejectedWith(err error, code mqttsn.ReturnCode) bool {
	rejected, ok := errors.AsType[*RejectedError](err)
	return ok && rejected.Code == code
}
