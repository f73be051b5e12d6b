//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	allowedLoss = 0.01
	// An event that comes more than this share of the trial after its end counts
	// as lost, so a queue that grows during a trial cannot pass for throughput.
	grace = 0.02
	// precision is how near the rates that passed and failed must come.
	precision = 1.06
	maxTrials = 12
	// window bounds the deliveries under way while the capacity is first estimated.
	// windowEvents bounds them in events, since the Paho gateway stops delivering after a long burst.
	window, windowEvents = 8000, 100
	// lightLoad is in deliveries a second, from at most lightEvents events.
	lightLoad, lightEvents = 5000, 500
	quietTime              = 100 * time.Millisecond
)

// load offers events to one subject.
type load struct {
	source   source
	receiver *receiver
	trials   uint32
}

// outcome is a trial's deliveries a second, and the share of those due that did not come in time.
// topShare is the share that did for the first topClass subscribers.
type outcome struct{ rate, loss, topShare float64 }

// trial emits events for a time, as many as due says should have gone by then.
func (l *load) trial(ctx context.Context, length time.Duration, due func(elapsed time.Duration) int) (outcome, error) {
	r := l.receiver
	l.trials++
	r.received.Store(0)
	r.receivedByTop.Store(0)
	var sent int
	var end atomic.Pointer[time.Time]
	var group errgroup.Group
	start := time.Now()
	group.Go(func() error {
		defer func() { end.Store(new(time.Now())) }()
		for elapsed := time.Duration(0); elapsed < length && ctx.Err() == nil; elapsed = time.Since(start) {
			n := min(due(elapsed)-sent, max(1, window/len(r.sockets)))
			if n <= 0 {
				time.Sleep(time.Millisecond)
				continue
			}
			if err := l.source.emit(n, l.trials); err != nil {
				return err
			}
			sent += n
		}
		return ctx.Err()
	})
	var inTime, topInTime int64
	group.Go(func() error {
		// The sweeps go on until all is quiet, so that the next trial starts afresh.
		for heard, counting := start, true; counting || time.Since(heard) < quietTime && ctx.Err() == nil; time.Sleep(sweepInterval) {
			ended := end.Load()
			last := ended != nil && time.Since(*ended).Seconds() > grace*length.Seconds()-sweepInterval.Seconds()
			n, err := r.sweep(l.trials)
			if err != nil {
				return err
			}
			if n > 0 {
				heard = time.Now()
			}
			if counting && last {
				counting, inTime, topInTime = false, r.received.Load(), r.receivedByTop.Load()
			}
		}
		return nil
	})
	if err := group.Wait(); err != nil {
		return outcome{}, err
	}
	return outcome{
		rate:     float64(inTime) / end.Load().Sub(start).Seconds(),
		loss:     1 - float64(inTime)/float64(max(1, sent*len(r.sockets))),
		topShare: float64(topInTime) / float64(max(1, sent*topClass)),
	}, nil
}

func (l *load) steady(deliveries float64) func(time.Duration) int {
	return func(elapsed time.Duration) int {
		return 1 + int(elapsed.Seconds()*deliveries/float64(len(l.receiver.sockets)))
	}
}

// highestRate searches for the highest steady rate that loses under 1%.
func (l *load) highestRate(ctx context.Context, length time.Duration) (best outcome, err error) {
	estimate, err := l.trial(ctx, length/2, func(time.Duration) int {
		subscribers := len(l.receiver.sockets)
		return int(l.receiver.received.Load())/subscribers + min(window/subscribers, windowEvents)
	})
	if err != nil {
		return best, err
	}
	if estimate.rate == 0 {
		return best, errors.New("no event arrived")
	}
	var passed, failed float64
	for offer, step, n := estimate.rate, 1.12, 0; n < maxTrials && (failed == 0 || failed > passed*precision); n++ {
		got, err := l.trial(ctx, length, l.steady(offer))
		if err != nil {
			return best, err
		}
		slog.Debug("trial", "offered", int(offer), "delivered", int(got.rate), "lost", fmt.Sprintf("%.2f%%", 100*got.loss))
		if got.loss < allowedLoss && got.rate > best.rate {
			best = got
		}
		if got.loss < allowedLoss && got.rate > offer/precision { // or else the source could not offer as much
			passed = offer
		} else {
			failed = offer
		}
		switch {
		case failed == 0:
			offer, step = offer*step, step*1.1
		case passed == 0:
			offer, step = offer/step, step*1.1
		default:
			offer = (passed + failed) / 2
		}
	}
	if best.rate == 0 {
		return best, fmt.Errorf("even %.0f deliveries a second lost over 1%%", failed)
	}
	return best, nil
}

// delays returns, sorted, the times from publishing to a subscriber's socket at light load.
func (l *load) delays(ctx context.Context, length time.Duration) ([]time.Duration, error) {
	r := l.receiver
	light := l.steady(float64(min(lightLoad, lightEvents*len(r.sockets))))
	if err := r.setTiming(true); err != nil {
		return nil, err
	}
	if _, err := l.trial(ctx, length/4, light); err != nil { // to warm up
		return nil, err
	}
	r.delays = nil
	_, err := l.trial(ctx, length, light)
	delays := r.delays
	slices.Sort(delays)
	return delays, errors.Join(err, r.setTiming(false))
}
