package upstream

import (
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priodex/priodex/internal/upstream/dial"
)

// incident is a way in which a request was not taken as it was.
type incident int

const (
	overLimit incident = iota
	refused
	ignored
	hungUp
	qosLowered
	retainDropped
	unreadable
	incidents
)

var incidentTexts = [incidents]struct{ name, log string }{
	overLimit:     {"over_limit", "a request is beyond the broker's limits, and was refused"},
	refused:       {"refused", "the broker refused a request"},
	ignored:       {"ignored", "the broker does not answer a request, which was given up"},
	hungUp:        {"hung_up", "the broker hangs up on a request, which was given up"},
	qosLowered:    {"qos_lowered", "the broker lacks a QoS that was asked for, so a lower one is used"},
	retainDropped: {"retain_dropped", "the broker does not retain, so an event is published without the flag"},
	unreadable:    {"unreadable", "the broker sent an event that is not valid MQTT, which was skipped"},
}

const (
	// banTime is how long a request that the broker hung up on or ignored is refused without asking again.
	banTime = 10 * time.Minute
	maxBans = 1 << 14
	// maxLogged is how many different incidents are logged within banTime.
	maxLogged = 256
)

// rules is what is known of the broker: what it announced, what was configured,
// and what it has shown. It is safe for concurrent use.
type rules struct {
	log     *slog.Logger
	timeout time.Duration
	limits  atomic.Pointer[dial.Limits]
	tally   [incidents]atomic.Uint64

	mu          sync.Mutex
	stated      dial.Limits
	learned     dial.Limits
	bans        map[banKey]ban
	logged      map[logKey]bool
	loggedSince time.Time
}

// banKey is a filter, or one client's way of publishing to a topic.
type banKey struct {
	publish, retained bool
	client, topic     string
}

type ban struct {
	incident incident
	// err is nil if the publish may go without its retain flag.
	err error
	// size is the smallest publish, or the lowest QoS of a filter, that the ban applies to.
	size  int
	until time.Time
}

type logKey struct {
	incident incident
	topic    string
}

func newRules(configured dial.Limits, timeout time.Duration, log *slog.Logger) *rules {
	r := &rules{log: log, timeout: timeout, bans: map[banKey]ban{}, logged: map[logKey]bool{}}
	r.update(func() { r.stated = configured })
	return r
}

// patience is how long after answering a ping the broker may take to answer what
// came before the ping, if it has never answered the like.
func (r *rules) patience() time.Duration { return r.timeout * 3 / 20 }

func (r *rules) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	l := r.stated
	l.MaxQoS = new(min(l.QoS(), r.learned.QoS()))
	l.Connections, l.Filters = dial.Tighter(l.Connections, r.learned.Connections), dial.Tighter(l.Filters, r.learned.Filters)
	r.limits.Store(&l)
}

// learn notes a limit that the broker has shown, under its key in the configuration.
func (r *rules) learn(key string, value int, set func(learned *dial.Limits)) {
	changed := false
	r.update(func() {
		before := r.learned
		set(&r.learned)
		changed = before.QoS() != r.learned.QoS() || before.Connections != r.learned.Connections || before.Filters != r.learned.Filters
	})
	if !changed {
		return
	}
	r.log.Warn("the broker has a limit that it does not announce; set it under broker.limits to spare it the trial", key, value)
}

func (r *rules) learnNoQoS2() {
	r.learn("max_qos", 1, func(l *dial.Limits) { l.MaxQoS = new(byte(1)) })
}

// forget drops what the broker has shown, as it may come back with other settings.
func (r *rules) forget() {
	r.update(func() {
		r.learned = dial.Limits{}
		clear(r.bans)
	})
}

func (r *rules) ban(key banKey, b ban) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if len(r.bans) >= maxBans {
		maps.DeleteFunc(r.bans, func(_ banKey, old ban) bool { return old.until.Sub(now) < banTime/2 })
	}
	if b.until = now.Add(banTime); len(r.bans) < maxBans {
		r.bans[key] = b
	}
}

func (r *rules) banned(key banKey, size int) (ban, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	b, ok := r.bans[key]
	return b, ok && size >= b.size && time.Now().Before(b.until)
}

// note counts an incident, and logs the first of its kind on each topic.
func (r *rules) note(what incident, client, topic string, why error) {
	r.tally[what].Add(1)
	key := logKey{what, topic}
	if what == qosLowered || what == retainDropped { // these are the broker's, not the topic's
		key.topic = ""
	}
	r.mu.Lock()
	if len(r.logged) >= maxLogged && time.Since(r.loggedSince) > banTime {
		clear(r.logged)
	}
	if len(r.logged) == 0 {
		r.loggedSince = time.Now()
	}
	first := !r.logged[key] && len(r.logged) < maxLogged
	if first {
		r.logged[key] = true
	}
	last := len(r.logged) == maxLogged
	r.mu.Unlock()
	if !first {
		return
	}
	details := []any{"topic", topic[:min(len(topic), 200)]}
	if client != "" {
		details = append(details, "client", client)
	}
	if why != nil {
		details = append(details, "reason", why)
	}
	if r.log.Warn(incidentTexts[what].log, details...); last {
		r.log.Warn("further incidents with the broker are only counted", "for", banTime)
	}
}

func (r *rules) counts() map[string]uint64 {
	counts := map[string]uint64{}
	for what, text := range incidentTexts {
		counts[text.name] = r.tally[what].Load()
	}
	return counts
}
