package smartspace

import (
	"context"
	"math"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/stat"

	"github.com/priodex/priodex/internal/active/recovery"
)

const (
	// Slice is the span over which the peak rate of checks is taken.
	Slice = 100 * time.Millisecond
	// warmUp lets the checks that come with connecting pass.
	warmUp = 2 * time.Second
)

// Mode is what the clients do about losses.
type Mode struct {
	Name   string
	Checks *recovery.Settings
}

// Modes are the four steps from passive subscription to adaptive checks with backoff.
var Modes = []Mode{
	{"no checks", nil},
	{"fixed", &recovery.Settings{Strategy: recovery.Constant, Backoff: recovery.Off}},
	{"adaptive", &recovery.Settings{Backoff: recovery.Off}},
	{"adaptive, backoff", &recovery.Settings{}},
}

// AdaptiveModes are the last two, which differ only in the backoff.
var AdaptiveModes = Modes[2:]

// Trial is a run of one population in one mode.
type Trial struct {
	Mode Mode
	// Clients is a multiple of ClientsPerReasoner up to MaxClients.
	Clients int
	// Loss is the share of the clients' datagrams lost each way.
	Loss float64
	// Outage is how long every client loses everything, at the start.
	Outage time.Duration
	// Updates published within Duration are counted if they arrive before as long again has passed.
	Duration time.Duration
	Seed     uint64
}

// Result is what a trial measured.
type Result struct {
	Trial
	Sensors, Updates int
	// Delivered is the share of updates that reached a client, over all clients.
	Delivered  float64
	Duplicates int
	// Delays are those of the delivered updates, in seconds and rising order.
	Delays []float64
	// Checks holds when each check left for the gateway, in rising order, and CheckRates their rate in each Slice.
	Checks     []time.Duration
	CheckRates []float64
	// Refused counts the checks that found the gateway's queue full. Resent
	// counts the events that it sent again, from so many Lookups.
	Refused, Resent, Lookups uint64
}

// Run builds the population, measures it and takes it down.
func (t Trial) Run(ctx context.Context) (Result, error) {
	s, err := build(ctx, t.Clients, t.Mode.Checks, t.Seed)
	defer s.close()
	if err != nil {
		return Result{}, err
	}
	sensing, stop := context.WithCancel(ctx)
	defer stop()
	sensors, sensing := errgroup.WithContext(sensing)
	sensors.Go(func() error { return s.runSensors(sensing, t.Seed) })
	hold := func(loss float64, span time.Duration) {
		s.air.setLoss(loss)
		select {
		case <-time.After(span):
		case <-sensing.Done():
		}
	}

	hold(0, warmUp)
	start, before := time.Now(), s.gateway.Stats().Checks
	if t.Outage > 0 {
		hold(1, t.Outage)
	}
	hold(t.Loss, 2*t.Duration-t.Outage)
	result, after := s.measure(t, start), s.gateway.Stats().Checks
	result.Refused, result.Resent, result.Lookups = after.Refused-before.Refused, after.Resent-before.Resent, after.Lookups-before.Lookups
	stop()
	if err := sensors.Wait(); err != nil {
		return Result{}, err
	}
	return result, ctx.Err()
}

func (s *space) measure(t Trial, start time.Time) Result {
	result := Result{Trial: t, Sensors: len(s.sensors),
		CheckRates: make([]float64, 2*t.Duration/Slice)}
	s.mu.Lock()
	updates := slices.Clone(s.updates)
	s.mu.Unlock()
	first, _ := slices.BinarySearchFunc(updates, start, time.Time.Compare)
	end, _ := slices.BinarySearchFunc(updates, start.Add(t.Duration), time.Time.Compare)
	for _, c := range s.clients {
		c.mu.Lock()
		for update := first; update < end; update++ {
			if arrival, ok := c.arrivals[uint32(update)]; ok {
				result.Delays = append(result.Delays, arrival.Sub(updates[update]).Seconds())
			}
		}
		result.Duplicates += c.duplicates
		c.mu.Unlock()
	}
	slices.Sort(result.Delays)
	result.Updates = end - first
	result.Delivered = float64(len(result.Delays)) / float64(result.Updates*t.Clients)

	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	for _, at := range s.air.checks {
		if slice := int(at.Sub(start) / Slice); !at.Before(start) && slice < len(result.CheckRates) {
			result.Checks = append(result.Checks, at.Sub(start))
			result.CheckRates[slice] += 1 / Slice.Seconds()
		}
	}
	return result
}

// PeakRate returns the highest rate of checks over a span. The span slides, as
// a burst that fell across the edge of two slices would look half its size.
func (r Result) PeakRate(span time.Duration) float64 {
	peak := 0
	for first, at := range r.Checks {
		end, _ := slices.BinarySearch(r.Checks, at+span)
		peak = max(peak, end-first)
	}
	return float64(peak) / span.Seconds()
}

// Delay returns a quantile of the delays, in seconds.
func (r Result) Delay(quantile float64) float64 {
	if len(r.Delays) == 0 {
		return math.NaN()
	}
	return stat.Quantile(quantile, stat.Empirical, r.Delays, nil)
}
