// Package replay runs a trace through the gateway's own routing and scheduler in
// virtual time, beside a broker that sends events as they come. Its memory
// grows with the number of topics, and not with the length of the trace.
package replay

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// MaxTopics is the most topics that a gateway holds by default.
const MaxTopics = 250_000

// Trace visits the events of a trace in order. It may be called twice.
type Trace func(visit func(load.Event) error) error

// Options say who receives the trace, and over what.
type Options struct {
	// Transport is "mqtt" or "mqttsn".
	Transport string
	// Subscriber names one of the state's. The default is a client on # that
	// the rules value, or the first subscriber if there are no rules.
	Subscriber string
	// Link defaults to the subscriber's, or else to the first that is nobody's parent.
	Link string
	// Bandwidths take the place of that link's, each in a run of its own.
	Bandwidths []plan.Bandwidth
}

func (o Options) transport() policy.Transport {
	if o.Transport == "mqttsn" {
		return policy.MQTTSN
	}
	return policy.MQTT
}

// event is what all runs share of one publication.
type event struct {
	topic *topicInfo
	// next is when its topic's following event came, from which on it is out of date.
	at, next time.Duration
	size     int
}

const never = time.Duration(1<<63 - 1)

type topicInfo struct {
	index int
	name  string
	// worth is nil for a topic that the subscriber does not want.
	worth         *plan.Subscription
	events, bytes int
	first         time.Duration
	last          *event
}

// topics numbers the topics of a trace as they appear.
type topics struct {
	byName map[string]*topicInfo
	list   []*topicInfo
	// length is the time of the latest event.
	length time.Duration
}

// note counts an event, and returns its topic.
func (t *topics) note(e load.Event) (*topicInfo, error) {
	info := t.byName[e.Topic]
	if info == nil {
		if len(t.list) == MaxTopics {
			return nil, fmt.Errorf("the trace has more than %d topics, which is the most that a gateway holds", MaxTopics)
		}
		if t.byName == nil {
			t.byName = map[string]*topicInfo{}
		}
		info = &topicInfo{index: len(t.list), name: strings.Clone(e.Topic), first: e.At}
		t.byName[info.name], t.list = info, append(t.list, info)
	}
	info.events, info.bytes, t.length = info.events+1, info.bytes+sizeOf(e), e.At
	return info, nil
}

// seconds is the time that rates are taken over. A trace of one instant counts as a second.
func (t *topics) seconds() float64 {
	if t.length == 0 {
		return 1
	}
	return t.length.Seconds()
}

func sizeOf(e load.Event) int { return max(e.Size, len(e.Payload)) }

// survey counts a trace's topics.
func survey(ctx context.Context, trace Trace) (*topics, error) {
	seen := new(topics)
	return seen, trace(func(e load.Event) error {
		if _, err := seen.note(e); err != nil {
			return err
		}
		return ctx.Err()
	})
}

// Run replays a trace under a valid state.
func Run(ctx context.Context, trace Trace, state plan.State, options Options) (*Report, error) {
	s, err := newSite(state, options)
	if err != nil {
		return nil, err
	}
	if s.needsRates() {
		seen, err := survey(ctx, trace)
		if err != nil {
			return nil, err
		}
		s.declare(seen)
	}
	var links []link
	runs := make([]pair, len(s.bandwidths))
	for i, bandwidth := range s.bandwidths {
		if runs[i], err = s.newPair(bandwidth); err != nil {
			return nil, err
		}
		links = append(links, runs[i].scheduled, runs[i].firstCome)
	}
	seen := new(topics)
	err = trace(func(e load.Event) error {
		info, err := seen.note(e)
		if err != nil {
			return err
		}
		if info.events == 1 {
			info.worth = s.worthOf(info.name)
		}
		if info.worth == nil {
			return ctx.Err()
		}
		if info.last != nil {
			info.last.next = e.At
		}
		info.last = &event{topic: info, at: e.At, next: never, size: sizeOf(e)}
		for _, l := range links {
			l.publish(info.last)
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	for _, l := range links {
		l.finish(seen.length)
	}
	return s.report(seen, runs)
}

// A link is one way of carrying the events.
type link interface {
	publish(*event)
	// finish delivers what still waits after the last event.
	finish(end time.Duration)
}

// pair is the two runs at one bandwidth.
type pair struct {
	bandwidth plan.Bandwidth
	scheduled *scheduled
	firstCome *firstCome
}
