package kept

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/policy"
)

// A key is the prefix, a kind, and what the kind's comment says. Numbers are 16
// hexadecimal digits. The file bears the stamp [store.Format].
const (
	prefix = store.MessagesPrefix

	kindSession      = "session"      // its serial; holds Info as JSON
	kindSubscription = "subscription" // the session's serial and a name; holds JSON
	kindReceived     = "received"     // the session's serial and a packet id
	kindTopic        = "topic"        // the session's serial and a topic id; holds JSON
	kindFilter       = "filter"       // a filter at the outside broker; holds its QoS as JSON
	kindEvent        = "event"        // its serial; holds a message
	kindDelivery     = "delivery"     // its serial; holds a storedDelivery
	kindRetained     = "retained"     // the topic; holds a message
)

var errRecord = errors.New("it cannot be read")

func key(kind string, numbers ...uint64) string {
	name := append(make([]byte, 0, 64), prefix+kind...)
	for _, n := range numbers {
		name = fmt.Appendf(name, "/%016x", n)
	}
	return string(name)
}

// storedDelivery is written field by field, big-endian. Event is 0 if it has arrived.
type storedDelivery struct {
	Session, Event uint64
	ID             uint16
	QoS            byte
	Retain         bool
}

func (d storedDelivery) encode() []byte {
	data, _ := binary.Append(nil, binary.BigEndian, d) // its size is fixed
	return data
}

// encodeMessage writes the time of arrival in Unix milliseconds, and an MQTT 5 PUBLISH.
func encodeMessage(m *message.Message) []byte {
	p := packet.Publish{Message: *m, ID: 1}
	return p.Append(binary.BigEndian.AppendUint64(make([]byte, 0, 8+p.Size(packet.V5)), uint64(time.Now().UnixMilli())), packet.V5)
}

// decodeMessage takes the time on disk off the message's expiry, down to zero.
func decodeMessage(data []byte) (message.Message, error) {
	var p packet.Publish
	frame, size, _ := packet.Split(data[min(8, len(data)):])
	if size == 0 || size != len(data)-8 || frame.DecodePublish(packet.V5, &p) != nil || topic.CheckName(p.Topic) != nil {
		return p.Message, errRecord
	}
	if p.Properties != nil && p.Properties.Expiry != nil {
		age := time.Since(time.UnixMilli(int64(binary.BigEndian.Uint64(data)))) / time.Second
		*p.Properties.Expiry -= uint32(min(max(int64(age), 0), int64(*p.Properties.Expiry)))
	}
	return p.Message, nil
}

// contents is what was on disk, until its owners take it.
type contents struct {
	retained []message.Message
	sessions []*Session
	filters  map[string]byte
}

// TakeRetained returns, once, the retained messages that were on disk.
func (s *Store) TakeRetained() (retained []message.Message) {
	if s != nil {
		retained, s.found.retained = s.found.retained, nil
	}
	return retained
}

// TakeSessions returns, once, a protocol's sessions that were on disk. Their
// events are shared among them, and have not been stamped.
func (s *Store) TakeSessions(transport policy.Transport) (sessions []*Session) {
	if s != nil {
		s.found.sessions = slices.DeleteFunc(s.found.sessions, func(k *Session) bool {
			if k.Transport == transport {
				sessions = append(sessions, k)
			}
			return k.Transport == transport
		})
	}
	return sessions
}

// loader finds what records refer to.
type loader struct {
	*Store
	sessions map[uint64]*Session
	bySerial map[uint64]*sched.Event
}

func (s *Store) load(records map[string][]byte) error {
	l := loader{Store: s, sessions: map[uint64]*Session{}, bySerial: map[uint64]*sched.Event{}}
	names := slices.Sorted(maps.Keys(records))
	for _, referred := range [...]bool{true, false} { // first those that others refer to
		for _, name := range names {
			kind, rest, _ := strings.Cut(strings.TrimPrefix(name, prefix), "/")
			if referred != (kind == kindSession || kind == kindEvent) {
				continue
			}
			if err := l.read(kind, rest, records[name]); err != nil {
				return fmt.Errorf("the record %.80q: %w", name, err)
			}
		}
	}
	return nil
}

func (l *loader) read(kind, rest string, value []byte) error {
	if kind == kindRetained {
		m, err := decodeMessage(value)
		l.found.retained = append(l.found.retained, m)
		return err
	}
	if kind == kindFilter {
		return l.readFilter(rest, value)
	}
	number, rest, _ := strings.Cut(rest, "/")
	serial, err := strconv.ParseUint(number, 16, 63)
	if err != nil {
		return errRecord
	}
	l.serial = max(l.serial, serial)
	switch k := l.sessions[serial]; {
	case kind == kindSession:
		k = l.session(serial)
		l.sessions[serial], l.found.sessions = k, append(l.found.sessions, k)
		return json.Unmarshal(value, &k.Info)
	case kind == kindEvent:
		e := new(sched.Event)
		e.Message, err = decodeMessage(value)
		l.bySerial[serial], l.events[e] = e, &event{serial: serial}
		return err
	case kind == kindDelivery:
		return l.readDelivery(serial, value)
	case kind == kindSubscription && k != nil:
		var sub Subscription
		if json.Unmarshal(value, &sub) != nil || topic.CheckFilter(sub.Filter) != nil || sub.QoS > 2 {
			return errRecord
		}
		k.note(rest, sub)
		return nil
	case kind == kindTopic && k != nil:
		return k.readTopic(rest, value)
	case kind == kindReceived && k != nil:
		id, err := strconv.ParseUint(rest, 16, 16)
		k.received[uint16(id)] = true
		return err
	}
	return errRecord
}

func (l *loader) readDelivery(serial uint64, value []byte) error {
	var stored storedDelivery
	if _, err := binary.Decode(value, binary.BigEndian, &stored); err != nil {
		return errRecord
	}
	k, d := l.sessions[stored.Session], &Delivery{Event: l.bySerial[stored.Event], QoS: stored.QoS, Retain: stored.Retain, ID: stored.ID, Serial: serial}
	switch {
	case k == nil, d.QoS < 1 || d.QoS > 2, d.Event == nil && (stored.Event != 0 || d.ID == 0):
		return errRecord
	case d.ID != 0:
		k.sent[d.ID] = d
	default:
		k.unsent[d.Event] = append(k.unsent[d.Event], d)
	}
	if d.Event != nil {
		l.events[d.Event].deliveries++
	}
	return nil
}
