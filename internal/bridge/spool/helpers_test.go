package spool

import (
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// rig is a spool in which topics that start with "alarm" are worth more than the others.
type rig struct {
	*Spool
	t    testing.TB
	mu   sync.Mutex
	lost map[Loss]int
	// ready is signalled when a topic has been read.
	ready chan struct{}
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "spool.db") }

func openRig(t testing.TB, path string, size int64) *rig {
	t.Helper()
	r := &rig{t: t, lost: map[Loss]int{}, ready: make(chan struct{}, 1)}
	var err error
	r.Spool, err = Open(Config{
		Path: path, Lock: &r.mu, Logger: slog.New(slog.DiscardHandler), Ready: func(*Topic) { signal(r.ready) },
		Emptied: func(*Topic) { signal(r.ready) }, Lost: func(_ *Topic, events uint64, why Loss) { r.lost[why] += int(events) },
	})
	require.NoError(t, err)
	low, high := &Class{Weight: 1}, &Class{Weight: 100}
	r.Configure(size, []*Class{low, high}, func(name string) *Class {
		if strings.HasPrefix(name, "alarm") {
			return high
		}
		return low
	})
	r.Start()
	return r
}

func (r *rig) do(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// put appends events, and returns what a publisher of the last would be told.
func (r *rig) put(name string, events ...string) error {
	told := make(chan error, 1)
	r.do(func() {
		for _, data := range events {
			r.Append(name, time.Now(), []byte(data))
		}
		r.After(func(err error) { told <- err })
	})
	return <-told
}

// take hands out up to so many of a topic's events, which must have none in flight.
func (r *rig) take(name string, most int, done bool) (events []string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	for t := r.Find(name); t != nil && len(events) < most; t = r.Find(name) {
		e, ok := t.Peek()
		if !ok {
			r.mu.Unlock()
			select {
			case <-r.ready:
			case <-time.After(testenv.Patience):
				r.mu.Lock()
				r.t.Fatalf("the next event of %s was not read", name)
			}
			r.mu.Lock()
			continue
		}
		t.Take()
		if events = append(events, string(e.Data)); done {
			t.Done(e.Number())
		}
	}
	return events
}

func (r *rig) drain(name string) []string { return r.take(name, 1<<30, true) }
