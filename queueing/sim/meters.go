package sim

import (
	"math"
	"slices"
)

type meters struct {
	network Network
	live    []meter
	records []record
	// classes is indexed by link and class.
	classes [][]classMeter
	// parents has each link's parent, or -1.
	parents []int
}

type classMeter struct {
	batch counts
	record
	histogram histogram
}

func newMeters(network Network) *meters {
	n := len(network.Subscriptions)
	m := &meters{network: network, live: make([]meter, n), records: make([]record, n)}
	m.parents = slices.Repeat([]int{-1}, len(network.Links))
	for i, l := range network.Links {
		if l.Parent != nil {
			m.parents[i] = *l.Parent
		}
		m.classes = append(m.classes, make([]classMeter, l.Classes))
	}
	for i, s := range network.Subscriptions {
		m.live[i] = meter{deadline: s.Deadline, histogram: &m.classOf(i).histogram}
		if s.Deadline == 0 {
			m.live[i].deadline = math.Inf(1)
		}
		if n <= maxHistograms {
			m.live[i].histogram = new(histogram)
		}
	}
	return m
}

func (m *meters) classOf(subscription int) *classMeter {
	s := &m.network.Subscriptions[subscription]
	return &m.classes[s.Link][s.Class]
}

func (m *meters) offer(subscription int32, service float64) {
	m.live[subscription].offered++
	m.live[subscription].offeredTime += service
}

func (m *meters) keep(subscription int32, service float64) { m.live[subscription].keptTime += service }

func (m *meters) shed(subscription int32) { m.live[subscription].shed++ }

func (m *meters) lose(subscription int32) { m.live[subscription].lost++ }

func (m *meters) deliver(subscription int32, delay float64) {
	live := &m.live[subscription]
	live.delivered++
	live.delay += delay
	if delay > live.deadline {
		live.late++
	}
	live.histogram.add(delay)
}

// endBatch records a batch, or forgets the warm-up.
func (m *meters) endBatch(measured bool) {
	for i := range m.live {
		live := &m.live[i]
		if measured {
			m.records[i].addBatch(&live.counts)
			m.addToClasses(&m.network.Subscriptions[i], live.counts)
		} else if live.delivered > 0 {
			*live.histogram = histogram{}
		}
		live.counts = counts{}
	}
	for _, classes := range m.classes {
		for i := range classes {
			classes[i].addBatch(&classes[i].batch)
			classes[i].batch = counts{}
		}
	}
}

// addToClasses counts a subscription's batch on each link that it crosses.
func (m *meters) addToClasses(s *Subscription, batch counts) {
	for link := s.Link; ; link = m.parents[link] {
		if m.classes[link][s.Class].batch.add(&batch); m.parents[link] < 0 {
			return
		}
		scale := m.network.Links[link].Bandwidth / m.network.Links[m.parents[link]].Bandwidth
		batch.offeredTime, batch.keptTime = batch.offeredTime*scale, batch.keptTime*scale
	}
}

// delays merges a class's histograms over a link and those inside it.
func (m *meters) delays(link, class int) *histogram {
	all := m.classes[link][class].histogram
	for child, parent := range m.parents {
		if parent == link {
			all.merge(m.delays(child, class))
		}
	}
	return &all
}

func (m *meters) result(seconds float64) *Result {
	result := &Result{Seconds: seconds, Subscriptions: make([]Stats, len(m.live)), Classes: make([][]Stats, len(m.classes))}
	var none histogram
	for i := range m.live {
		own := &none
		if len(m.live) <= maxHistograms {
			own = m.live[i].histogram
			m.classOf(i).histogram.merge(own)
		}
		result.Subscriptions[i] = m.records[i].stats(own, seconds)
	}
	for link, classes := range m.classes {
		for i := range classes {
			result.Classes[link] = append(result.Classes[link], classes[i].stats(m.delays(link, i), seconds))
		}
	}
	return result
}
