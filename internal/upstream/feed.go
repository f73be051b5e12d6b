package upstream

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// feed brings events in. One goroutine owns the table and runs every callback.
type feed struct {
	*endpoint
	online atomic.Bool
	wake   chan struct{}
	mu     sync.Mutex
	posted []*Subscription // new or cancelled

	table  table
	copies copyCounter
	// unreleased holds the ids of the QoS 2 events that were handed over and await PUBREL.
	unreleased map[uint16]bool
}

// opening is a new connection on its way to the feed's goroutine.
type opening struct {
	conn    net.Conn
	resumed bool
	habit   habit
	ended   chan error
}

func newFeed(e *endpoint) *feed {
	f := &feed{endpoint: e, wake: make(chan struct{}, 1), unreleased: map[uint16]bool{}}
	f.table.byName, f.table.log = map[string]*filter{}, e.Logger
	return f
}

func (f *feed) post(s *Subscription) {
	f.mu.Lock()
	f.posted = append(f.posted, s)
	f.mu.Unlock()
	signal(f.wake)
}

func (f *feed) takePosted() {
	f.mu.Lock()
	posted := f.posted
	f.posted = nil
	f.mu.Unlock()
	for _, s := range posted {
		switch cancelled := s.cancelled.Load(); {
		case !cancelled:
			f.table.join(s)
		case s.filter != nil:
			f.table.leave(s)
		}
	}
}

func (f *feed) run(ctx context.Context) {
	openings := make(chan opening)
	go func() {
		defer close(openings)
		f.keepConnecting(ctx, openings)
	}()
	for {
		select {
		case <-f.wake:
			f.takePosted()
		case o, ok := <-openings:
			if !ok {
				return
			}
			if !o.resumed {
				f.table.sessionLost()
				f.table.replays.restored = nil
				f.copies = copyCounter{}
				clear(f.unreleased)
			}
			if o.habit != unknownHabit {
				f.copies.habit = o.habit
			}
			f.online.Store(true)
			err := (&session{feed: f, conn: o.conn}).serve(ctx)
			f.online.Store(false)
			o.ended <- err
		}
	}
}

func (f *feed) keepConnecting(ctx context.Context, openings chan<- opening) {
	// An earlier process may have left filters under our client id that nobody wants.
	inherited := f.keepSession
	f.persist(ctx, "events", func(up func()) (err error) {
		if inherited {
			if err := f.forgetSession(ctx); err != nil {
				return err
			}
			inherited = false
		}
		o := opening{ended: make(chan error)}
		if o.conn, o.resumed, err = f.connect(ctx, f.ClientID, !f.keepSession); err != nil {
			return err
		}
		o.habit = f.probe(ctx)
		up()
		openings <- o
		return <-o.ended
	})
	if f.keepSession && !inherited {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = f.forgetSession(ctx) // otherwise the next start does it
	}
}
