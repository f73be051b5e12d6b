package mqtttest

import (
	"bufio"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/writebehind"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
)

// AWSOptions vary the stand-in.
type AWSOptions struct {
	// Only311 refuses MQTT 5, so that no limit is announced.
	Only311 bool
	// ClientIDs, if any, are the only ones that the policy lets connect.
	ClientIDs []string
}

// AWS stands in for AWS IoT Core. It follows the developer guide's list of
// differences from MQTT, and the page of quotas:
//
//   - A PUBLISH or SUBSCRIBE at QoS 2 gets no answer.
//   - It hangs up on a payload of over 128 KiB; on a topic of over 256 bytes or 7 slashes,
//     or that starts with $ and not $aws/; and on over 8 filters in a packet or 50 in all.
//   - A connection's publishes beyond 100 in a second are discarded.
//   - There are no subscription identifiers, a wildcard gets no retained message, and a/# misses a.
//   - A client id's new connection ends its old one.
//
// Its policy forbids topics under denied/, and it hangs up on those too. It does
// not imitate the limits on bytes, deliveries and connects a second, or reordering.
type AWS struct {
	Address string
	options AWSOptions

	mu       sync.Mutex
	sessions map[string]*awsSession
	retained map[string]message.Message
	counts   AWSCounts
}

// AWSCounts say how the stand-in has been treated.
type AWSCounts struct {
	Connects int
	// HungUp, Ignored and Discarded count the packets that broke a rule, by what came of it.
	HungUp, Ignored, Discarded int
}

type awsSession struct {
	conn    net.Conn // nil while the client is away
	version packet.Version
	kept    bool
	filters map[string]byte
	unacked []*packet.Publish
	lastID  uint16
	recent  []time.Time // the publishes of the last second
}

// StartAWS runs the stand-in until the test ends.
func StartAWS(t testing.TB, options AWSOptions) *AWS {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	a := &AWS{Address: listener.Addr().String(), options: options, sessions: map[string]*awsSession{}, retained: map[string]message.Message{}}
	var accepting, serving sync.WaitGroup
	var conns []net.Conn
	accepting.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conns = append(conns, conn)
			serving.Go(func() { a.serve(writebehind.Wrap(conn, testenv.Patience)) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		for _, conn := range conns {
			conn.Close()
		}
		serving.Wait()
	})
	return a
}

// Counts returns what has happened so far.
func (a *AWS) Counts() AWSCounts {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.counts
}

func (a *AWS) serve(conn net.Conn) {
	defer conn.Close()
	reader := bufio.NewReader(conn)
	first, err := packet.Read(reader, 0, packet.MaxString)
	hello, ok := first.(*packet.Connect)
	if err != nil || !ok {
		return
	}
	s := a.connect(conn, hello)
	for open := s != nil; open; {
		p, err := packet.Read(reader, hello.Version, packet.MaxSize)
		a.mu.Lock()
		open = err == nil && s.conn == conn && a.handle(s, p)
		if !open && s.conn == conn {
			if s.conn = nil; !s.kept {
				delete(a.sessions, hello.ClientID)
			}
		}
		a.mu.Unlock()
	}
}

func (a *AWS) connect(conn net.Conn, hello *packet.Connect) *awsSession {
	a.mu.Lock()
	defer a.mu.Unlock()
	refuse := func(reason packet.Reason, v packet.Version) *awsSession {
		(&awsSession{conn: conn, version: v}).send(&packet.Connack{Reason: reason})
		return nil
	}
	if hello.Version == packet.V5 && a.options.Only311 {
		return refuse(packet.UnsupportedVersion, packet.V311)
	}
	if ids := a.options.ClientIDs; len(ids) > 0 && !slices.Contains(ids, hello.ClientID) {
		return refuse(packet.NotAuthorized, hello.Version)
	}
	a.counts.Connects++
	s := a.sessions[hello.ClientID]
	if s != nil && s.conn != nil {
		go s.conn.Close()
		s.conn = nil
	}
	present := s != nil && s.kept && !hello.CleanStart
	if !present {
		s = &awsSession{filters: map[string]byte{}}
		a.sessions[hello.ClientID] = s
	}
	expiry := hello.Properties.SessionExpiry
	s.conn, s.version, s.kept = conn, hello.Version, expiry != nil && *expiry > 0 || hello.Version < packet.V5 && !hello.CleanStart
	s.send(&packet.Connack{SessionPresent: present, Properties: packet.Properties{
		MaximumQoS: new(byte(1)), ReceiveMaximum: 100, MaximumPacketSize: 146 << 10, NoSubscriptionIDs: true,
	}})
	for _, p := range s.unacked {
		s.send(p)
	}
	return s
}

func (s *awsSession) send(p packet.Packet) {
	if s.conn != nil {
		_, _ = s.conn.Write(p.Append(nil, s.version)) // its reader sees the failure
	}
}

// handle reports whether the connection goes on.
func (a *AWS) handle(s *awsSession, p packet.Packet) bool {
	switch p := p.(type) {
	case *packet.Publish:
		return a.publish(s, p)
	case *packet.Subscribe:
		return a.subscribe(s, p)
	case *packet.Unsubscribe:
		if len(p.Filters) > awsFiltersPerRequest {
			return a.hangUp()
		}
		maps.DeleteFunc(s.filters, func(filter string, _ byte) bool { return slices.Contains(p.Filters, filter) })
		s.send(&packet.Unsuback{ID: p.ID, Reasons: make([]packet.Reason, len(p.Filters))})
	case *packet.Ack:
		s.unacked = slices.DeleteFunc(s.unacked, func(sent *packet.Publish) bool { return sent.ID == p.ID })
	case *packet.Pingreq:
		s.send(&packet.Pingresp{})
	default:
		return false
	}
	return true
}

func awsForbids(name string) bool {
	return len(name) > 256 || strings.Count(name, "/") > 7 || strings.HasPrefix(name, "denied/") ||
		strings.HasPrefix(name, "$") && !strings.HasPrefix(name, "$aws/")
}
