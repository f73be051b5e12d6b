package score

import "time"

// history is what became of one topic's events.
type history struct {
	name   string
	events []fate
	// arrivals are in order of time, and index events.
	arrivals []Arrival
}

type fate struct {
	sent, arrived time.Duration
	cost          float64
}

// staleness averages, in seconds, the time since the event that follows the subscriber's newest.
func (h *history) staleness(end time.Duration) float64 {
	var area float64
	next, since := 0, time.Duration(0)
	integrate := func(until time.Duration) {
		if next < len(h.events) {
			from, to := max(since-h.events[next].sent, 0).Seconds(), max(until-h.events[next].sent, 0).Seconds()
			area += (to*to - from*from) / 2
		}
		since = until
	}
	for _, a := range h.arrivals {
		integrate(min(a.At, end))
		next = max(next, a.Event+1)
	}
	integrate(end)
	return area / end.Seconds()
}

func (h *history) longestSilence() (longest time.Duration) {
	arrivals, since := h.arrivals, h.events[0].sent
	for _, e := range h.events {
		for len(arrivals) > 0 && arrivals[0].At <= e.sent {
			arrivals, since = arrivals[1:], e.sent
		}
		longest = max(longest, e.sent-since)
	}
	return longest
}
