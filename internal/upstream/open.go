package upstream

import (
	"context"
	"errors"
	"math"
	"net"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/upstream/dial"
)

const (
	publishSuffix, trialSuffix, probeSuffix = "-pub", "-trial", "-probe"
	// keepAliveSeconds is what the broker is told. Our own patience is Config.Timeout.
	keepAliveSeconds = 60
	// lastingSession is for a client id that the user gave. Any other only needs to outlast a reconnect.
	lastingSession, briefSession = 7 * 24 * time.Hour, time.Minute
)

// sessionFate is what has become of a session. The last CONNACK cannot tell, since
// it calls a session present that an unused or failed connection has just begun.
type sessionFate int

const (
	sessionKept sessionFate = iota
	sessionInDoubt
	sessionLost
)

func (c *connector) noteFate(suffix string, fate sessionFate) {
	if known, ok := c.fates.Load(suffix); !ok || known.(sessionFate) < fate {
		c.fates.Store(suffix, fate)
	}
}

// linkFor puts a connection to use.
func (c *connector) linkFor(conn *dial.Conn, suffix string, keeper role) *link {
	l := newLink(conn, keeper, c.timeout, c.maxPacket)
	if fate, ok := c.fates.LoadAndDelete(suffix); ok {
		l.session = fate.(sessionFate)
	}
	if !conn.Connack.SessionPresent {
		l.session = sessionLost
	}
	return l
}

func (c *connector) hello(suffix string) packet.Connect {
	// A broker queues only so much beyond Receive Maximum, and drops the rest of a burst or a retained set.
	return packet.Connect{
		ClientID: c.clientID + suffix, CleanStart: true, KeepAlive: keepAliveSeconds,
		Properties: packet.Properties{ReceiveMaximum: math.MaxUint16, User: []message.UserProperty{message.FromGateway}},
	}
}

// resume connects to the session that the broker may have of this process, or of one that it inherits from.
func (c *connector) resume(ctx context.Context, suffix string) (*dial.Conn, error) {
	conn, lasting, err := c.connectKeeping(ctx, suffix)
	if err != nil {
		return nil, err
	}
	if _, ours := c.sessions.Load(suffix); !ours && !c.inherits && conn.Connack.SessionPresent {
		conn.Disconnect()
		if err := c.endSession(ctx, suffix); err != nil {
			return nil, err
		}
		if conn, lasting, err = c.connectKeeping(ctx, suffix); err != nil {
			return nil, err
		}
		c.noteFate(suffix, sessionLost)
	}
	c.sessions.Store(suffix, lasting)
	return conn, nil
}

func (c *connector) connectKeeping(ctx context.Context, suffix string) (conn *dial.Conn, lasting bool, err error) {
	hello, expiry := c.hello(suffix), briefSession
	// With one connection, a hang-up cuts events off, and only the session saves them.
	if lasting = c.named || c.limits.Load().Connections == 1; lasting {
		expiry = lastingSession
	}
	hello.CleanStart, hello.Properties.SessionExpiry = false, new(uint32(expiry.Seconds()))
	if conn, err = c.dialer.Connect(ctx, hello); err != nil {
		c.noteFate(suffix, sessionInDoubt)
	} else if !conn.Connack.SessionPresent {
		c.noteFate(suffix, sessionLost)
	}
	return conn, lasting, err
}

// endSession has the broker drop what it keeps under one of our client ids.
func (c *connector) endSession(ctx context.Context, suffix string) error {
	conn, err := c.dialer.Connect(ctx, c.hello(suffix))
	if err == nil {
		conn.Disconnect()
	}
	return err
}

// open returns no connection for publishes if the broker allows only one. That
// one is opened first, so that the one for events is the survivor.
func (c *connector) open(ctx context.Context) (events, publishes *dial.Conn, err error) {
	if c.limits.Load().Connections == 1 {
		events, err = c.resume(ctx, "")
		return events, nil, err
	}
	publishes, err = c.resume(ctx, publishSuffix)
	if _, unreachable := errors.AsType[*net.OpError](err); unreachable || ctx.Err() != nil && err != nil {
		return nil, nil, err
	}
	if err != nil { // the broker may take no client id but the one that was given
		if events, err = c.resume(ctx, ""); err != nil {
			return nil, nil, err
		}
		events.Disconnect()
		if publishes, err = c.resume(ctx, publishSuffix); err != nil { // it was not just starting up
			return c.openOne(ctx)
		}
	}
	if events, err = c.resume(ctx, ""); err == nil && c.answersPing(ctx, publishes) {
		return events, publishes, nil
	}
	if publishes.Disconnect(); err == nil {
		if events.Disconnect(); !publishes.Connack.SessionPresent { // the two have one session
			c.noteFate("", sessionLost)
		}
		return c.openOne(ctx)
	}
	if _, refusal := errors.AsType[*packet.Error](err); !refusal {
		return nil, nil, err
	}
	if events, err = c.resume(ctx, ""); err != nil {
		return nil, nil, err
	}
	events.Disconnect()
	return c.openOne(ctx)
}

func (c *connector) openOne(ctx context.Context) (events, publishes *dial.Conn, err error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	c.learnOneConnection()
	return c.open(ctx)
}

func (c *connector) learnOneConnection() {
	c.learn("connections", 1, func(l *dial.Limits) { l.Connections = 1 })
}

func (c *connector) answersPing(ctx context.Context, conn *dial.Conn) bool {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	reader := frameReader{Reader: conn.Reader, version: conn.Version}
	for err := conn.Send(&packet.Pingreq{}); err == nil; {
		var f frame
		if err = reader.read(&f); err == nil && f.control != nil && f.control.Type() == packet.PINGRESP {
			return true
		}
	}
	return false
}
