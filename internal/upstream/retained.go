package upstream

import (
	"slices"
	"time"
)

// MQTT marks no end to the retained messages that follow a SUBACK, and brokers
// may send them late. Joiners therefore listen for a while, and each takes a
// topic once, whichever SUBSCRIBE it answers.
const (
	shortestAudience = 2 * time.Second
	longestAudience  = time.Minute
	maxLiveMarks     = 1 << 16
)

// audience is those who joined a filter with one SUBACK.
type audience struct {
	filter  *filter
	number  uint64
	since   time.Time
	joiners []*Subscription
	// restoring stands for the filter's earlier users, after a lost session.
	restoring bool
}

// replay is a filter's audiences, oldest first, and what they have had.
type replay struct {
	audiences []*audience
	had       map[string]mark
}

// mark says up to which audience a topic's retained message and its latest event went.
type mark struct {
	retained, live, liveDigest uint64
}

// replays routes retained messages to the subscriptions that are owed them.
type replays struct {
	audiences []*audience
	latest    uint64
	restored  map[string]bool
}

func (r *replays) open(f *filter, joiners []*Subscription, now time.Time) {
	if !f.lapsed && !slices.ContainsFunc(joiners, func(s *Subscription) bool { return s.retained != nil }) {
		return
	}
	r.latest++
	a := &audience{filter: f, number: r.latest, since: now, joiners: joiners, restoring: f.lapsed}
	if f.replay == nil {
		f.replay = &replay{}
	}
	f.replay.audiences, r.audiences = append(f.replay.audiences, a), append(r.audiences, a)
}

func (r *replays) close(now time.Time, quiet bool) {
	for len(r.audiences) > 0 {
		a := r.audiences[0]
		if age := now.Sub(a.since); age < shortestAudience || !quiet && age < longestAudience {
			return
		}
		for _, s := range a.joiners {
			s.retained = nil
		}
		r.audiences[0], r.audiences = nil, r.audiences[1:]
		if own := a.filter.replay; len(own.audiences) > 1 {
			own.audiences[0], own.audiences = nil, own.audiences[1:]
		} else {
			a.filter.replay = nil
		}
	}
	r.audiences, r.restored = nil, nil
}

func (p *replay) set(name string, m mark) {
	if p.had == nil {
		p.had = map[string]mark{}
	}
	p.had[name] = m
}

// sawLive notes an ordinary event, so that it does not reach the same audience
// again as a retained message when somebody else joins.
func (r *replays) sawLive(matches []*filter, e Event) {
	for _, f := range matches {
		if f.replay != nil && len(f.replay.had) < maxLiveMarks {
			f.replay.set(e.Topic, mark{retained: f.replay.had[e.Topic].retained, live: r.latest, liveDigest: digest(e)})
		}
	}
}

// route hands a retained message to the joiners that have not had it. If the
// earlier users of a filter are owed it, it goes to everybody instead, and
// route only says so.
func (r *replays) route(matches []*filter, e Event) (toEverybody bool) {
	var owed []*audience
	for _, f := range matches {
		if f.replay == nil {
			continue
		}
		m := f.replay.had[e.Topic]
		if m.live > m.retained && m.liveDigest == digest(e) {
			m.retained = m.live
		}
		for _, a := range slices.Backward(f.replay.audiences) {
			if a.number <= m.retained {
				break
			}
			owed, toEverybody = append(owed, a), toEverybody || a.restoring && !r.restored[e.Topic]
		}
		f.replay.set(e.Topic, mark{retained: r.latest})
	}
	if toEverybody {
		if r.restored == nil {
			r.restored = map[string]bool{}
		}
		r.restored[e.Topic] = true
		return true
	}
	for _, a := range owed {
		for _, s := range a.joiners {
			if s.retained != nil && !s.cancelled.Load() {
				s.retained(e)
			}
		}
	}
	return false
}
