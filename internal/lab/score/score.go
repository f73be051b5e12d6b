package score

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/cli/load"
)

// Cost is the bytes that an event takes on the link.
type Cost func(load.Event) float64

// MQTTSN is a datagram's cost: Ethernet, IPv4, UDP and MQTT-SN add 49 bytes.
func MQTTSN(e load.Event) float64 { return float64(e.Size + 49) }

// TCP is the cost of a PUBLISH at QoS 0, in full segments.
func TCP(e load.Event) float64 { return float64(e.Size+len(e.Topic)+4) * 1514 / 1448 }

// Arrival says when the subscriber got an event, which is an index into the trace.
type Arrival struct {
	Event int
	At    time.Duration
}

// Run is a trace, the link that it crossed, and what arrived.
type Run struct {
	Trace
	Cost Cost
	// Bandwidth is in bit/s, and the mean over the run if it changed.
	Bandwidth float64
	// Arrivals may be in any order. Only an event's first copy counts.
	Arrivals []Arrival
}

// Score is the judgement of a run.
type Score struct {
	// OfBound is Σ weight × ln(1 + share on time) over topics, divided by the most that
	// any shares give whose bytes just fill the link until the last event. It can pass 1,
	// since the link goes on sending after that.
	OfBound float64
	Topics  int
	// Silent are the topics of which nothing arrived.
	Silent []string
	// LongestSilence is the longest time from one event of a topic to a later one
	// in which nothing of it arrived, and LongestSilent is that topic.
	LongestSilence time.Duration
	LongestSilent  string
	// Staleness is for how long the subscriber's newest value of a topic has been out of
	// date, averaged over the run, and then over topics by weight.
	Staleness time.Duration
	// OldValue are the topics whose last event never arrived.
	OldValue []string
	// LinkUsed is the cost of what arrived before the last event, as a share of the link.
	LinkUsed float64
	Rules    []RuleScore
}

// RuleScore counts one rule's events. Its delays are of all that arrived, late or not.
type RuleScore struct {
	Rule
	Offered, Arrived, OnTime int
	P50, P99, Max            time.Duration
}

const never = time.Duration(math.MaxInt64)

// Score judges the run.
func (r Run) Score() Score {
	end, capacity := r.Duration(), r.Bandwidth/8*r.Duration().Seconds()
	histories := r.histories()
	score := Score{Topics: len(histories), Rules: make([]RuleScore, len(r.Rules))}
	delays := make([][]time.Duration, len(r.Rules))
	var utility, weights, staleness float64
	var demands []demand
	for _, h := range histories {
		index := r.RuleOf(h.name)
		rule, onTime, bytes := r.Rules[index], 0, 0.0
		for _, e := range h.events {
			bytes += e.cost
			if e.arrived == never {
				continue
			}
			delays[index] = append(delays[index], e.arrived-e.sent)
			if rule.Deadline == 0 || e.arrived-e.sent <= rule.Deadline {
				onTime++
			}
			if e.arrived <= end {
				score.LinkUsed += e.cost / capacity
			}
		}
		score.Rules[index].Offered += len(h.events)
		score.Rules[index].OnTime += onTime
		demands = append(demands, demand{rule.Weight, bytes})
		utility += rule.Weight * math.Log1p(float64(onTime)/float64(len(h.events)))
		weights += rule.Weight
		staleness += rule.Weight * h.staleness(end)
		if len(h.arrivals) == 0 {
			score.Silent = append(score.Silent, h.name)
		}
		if h.events[len(h.events)-1].arrived == never {
			score.OldValue = append(score.OldValue, h.name)
		}
		if silence := h.longestSilence(); silence > score.LongestSilence {
			score.LongestSilence, score.LongestSilent = silence, h.name
		}
	}
	score.OfBound = utility / bound(demands, capacity)
	score.Staleness = time.Duration(staleness / weights * float64(time.Second))
	for i, sorted := range delays {
		s := &score.Rules[i]
		s.Rule, s.Arrived = r.Rules[i], len(sorted)
		if slices.Sort(sorted); len(sorted) > 0 {
			s.P50, s.P99, s.Max = sorted[(len(sorted)-1)/2], sorted[(len(sorted)*99+99)/100-1], sorted[len(sorted)-1]
		}
	}
	return score
}

type demand struct{ weight, bytes float64 }

// bound maximizes Σ weight × ln(1 + share) within a number of bytes. At the optimum each
// share is weight ÷ (price × bytes) − 1, kept within 0 and 1, and bisection finds the price.
func bound(demands []demand, capacity float64) (utility float64) {
	share := func(d demand, price float64) float64 { return min(max(d.weight/(price*d.bytes)-1, 0), 1) }
	low, high := 1e-30, 1e30
	for range 100 {
		price, used := math.Sqrt(low*high), 0.0
		for _, d := range demands {
			used += share(d, price) * d.bytes
		}
		if used > capacity {
			low = price
		} else {
			high = price
		}
	}
	for _, d := range demands {
		utility += d.weight * math.Log1p(share(d, high))
	}
	return utility
}

func (r Run) histories() (all []*history) {
	arrived := slices.Repeat([]time.Duration{never}, len(r.Events))
	for _, a := range r.Arrivals {
		arrived[a.Event] = min(arrived[a.Event], a.At)
	}
	byName := map[string]*history{}
	for i, e := range r.Events {
		h := byName[e.Topic]
		if h == nil {
			h = &history{name: e.Topic}
			byName[e.Topic], all = h, append(all, h)
		}
		if arrived[i] != never {
			h.arrivals = append(h.arrivals, Arrival{len(h.events), arrived[i]})
		}
		h.events = append(h.events, fate{e.At, arrived[i], r.Cost(e)})
	}
	for _, h := range all {
		slices.SortStableFunc(h.arrivals, func(a, b Arrival) int { return cmp.Compare(a.At, b.At) })
	}
	return all
}

// String gives a line for the run, and one for each rule that had events.
func (s Score) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%.1f%% of the bound; link used %.0f%%; of %d topics %d silent, %d on an old value; longest silence %.1f s; staleness %.3f s",
		100*s.OfBound, 100*s.LinkUsed, s.Topics, len(s.Silent), len(s.OldValue), s.LongestSilence.Seconds(), s.Staleness.Seconds())
	for _, r := range s.Rules {
		if r.Offered > 0 {
			fmt.Fprintf(&text, "\n  %-32s weight %-3g %6d offered %6d arrived %6d on time; delay p50 %d, p99 %d, max %d ms",
				r.Filter, r.Weight, r.Offered, r.Arrived, r.OnTime, r.P50.Milliseconds(), r.P99.Milliseconds(), r.Max.Milliseconds())
		}
	}
	return text.String()
}
