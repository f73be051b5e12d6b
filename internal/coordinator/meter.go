package coordinator

import (
	"maps"
	"slices"
	"time"

	"github.com/priodex/priodex/policy"
)

const (
	sampleEvery = time.Second
	// historyLength bounds each link's history, in samples.
	historyLength = 300
	// classWindow is the number of samples that a class's share and delay are taken over.
	classWindow = 10
)

// Sample is a link's measured load over one second, as shares of its bandwidth.
type Sample struct {
	Time        time.Time `json:"time"`
	OfferedLoad float64   `json:"offered_load"`
	Load        float64   `json:"load"`
	// ClassLoads divides Load by class.
	ClassLoads []float64 `json:"class_loads,omitempty"`
}

// A measurement is what the gateways had counted at the latest sample. It never changes.
type measurement struct {
	links    map[string]linkMeasurement
	gateways []GatewayStatus
	bridges  []BridgeStatus
	problems []policy.Problem
	// counts and sessions are parallel to gateways.
	counts   [][]policy.SubscriptionStats
	sessions [][]policy.Session
	recent   func() *recent
}

type linkMeasurement struct {
	history []Sample
	// window holds what each class did in each of the latest samples.
	window [][]policy.ClassStats
}

// A meter remembers the counters that the next sample is taken against.
type meter struct {
	at       time.Time
	links    map[string]linkMeasurement
	counters map[string]map[string][]policy.ClassStats // by gateway, then link
	recorder recorder
}

func (c *Coordinator) sample(now time.Time) {
	if now.Sub(c.meter.at) >= sampleEvery-measureEvery/2 {
		c.sampleLinks(now)
		c.meter.recorder.record(now, c.peers)
	}
	next := &measurement{problems: c.findProblems(now), links: c.meter.links, recent: c.meter.recorder.recent, bridges: c.bridges()}
	for _, name := range slices.Sorted(maps.Keys(c.peers)) {
		p := c.peers[name]
		next.counts = append(next.counts, p.stats.Subscriptions)
		next.sessions = append(next.sessions, p.sessions)
		next.gateways = append(next.gateways, GatewayStatus{
			Name: name, Address: p.Address, Connected: now.Sub(p.heard) < silentAfter,
			BrokerConnected: p.stats.BrokerConnected, Clients: p.stats.Clients, Discards: p.stats.Discards, BrokerIncidents: p.stats.BrokerIncidents,
		})
	}
	c.measured.Store(next)
}

func (c *Coordinator) sampleLinks(now time.Time) {
	elapsed, links := now.Sub(c.meter.at), map[string]linkMeasurement{}
	counters, growth := map[string]map[string][]policy.ClassStats{}, map[string][]policy.ClassStats{}
	v, parents := c.View(), map[string]string{}
	for _, link := range v.Plan.Links {
		parents[link.Name] = link.Parent
	}
	for name, p := range c.peers {
		if !p.heard.After(c.meter.at) {
			continue
		}
		counters[name] = map[string][]policy.ClassStats{}
		before, sampled := c.meter.counters[name]
		for _, link := range p.stats.Links {
			counters[name][link.Name] = link.Classes
			if sampled { // a gateway's first counters may be hours old
				for at := link.Name; at != ""; at = parents[at] {
					growth[at] = addGrowth(growth[at], before[link.Name], link.Classes)
				}
			}
		}
	}
	owners := v.gateways.owners(v.state.Links)
	for i, link := range v.Plan.Links {
		was := c.meter.links[link.Name]
		if counters[owners[i]] == nil || c.meter.counters[owners[i]] == nil { // what is not known leaves a gap
			links[link.Name] = linkMeasurement{history: was.history}
			continue
		}
		sample, capacity := Sample{Time: now.UTC()}, link.Bandwidth/8*elapsed.Seconds()
		for _, class := range growth[link.Name] {
			sample.OfferedLoad += float64(class.OfferedBytes) / capacity
			sample.Load += float64(class.SentBytes) / capacity
			sample.ClassLoads = append(sample.ClassLoads, float64(class.SentBytes)/capacity)
		}
		links[link.Name] = linkMeasurement{
			history: appendBounded(was.history, sample, historyLength),
			window:  appendBounded(was.window, growth[link.Name], classWindow),
		}
	}
	c.meter.at, c.meter.counters, c.meter.links = now, counters, links
}

// addGrowth adds to sum what each class counted between before and after.
func addGrowth(sum, before, after []policy.ClassStats) []policy.ClassStats {
	for class, now := range after {
		var was policy.ClassStats
		if class < len(before) && before[class].Offered <= now.Offered && before[class].Sent <= now.Sent { // else it restarted
			was = before[class]
		}
		if class == len(sum) {
			sum = append(sum, policy.ClassStats{})
		}
		sum[class].Offered += now.Offered - was.Offered
		sum[class].OfferedBytes += now.OfferedBytes - was.OfferedBytes
		sum[class].Sent += now.Sent - was.Sent
		sum[class].SentBytes += now.SentBytes - was.SentBytes
		sum[class].DelaySeconds += now.DelaySeconds - was.DelaySeconds
	}
	return sum
}

// appendBounded returns a new slice of the last limit items, leaving items to its readers.
func appendBounded[T any](items []T, item T, limit int) []T {
	return slices.Concat(items[max(0, len(items)+1-limit):], []T{item})
}
