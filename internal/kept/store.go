// Package kept holds on disk what must outlive the process: retained messages,
// kept sessions of any protocol, and the QoS 1 and 2 events that wait for them.
//
// A change is noted in memory, under the caller's lock, and written in the
// background. All that is noted in one hold of the lock reaches the disk together
// or not at all, and whatever gathers during one write shares the next.
//
// Every method but Open and Close needs that lock, and callbacks run under it. A
// nil [*Store] or [*Session] keeps nothing.
package kept

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/sched"
)

const (
	// lazyDelay is how long a change that nobody waits for gathers company.
	lazyDelay  = 50 * time.Millisecond
	retryDelay = 250 * time.Millisecond
	// maxUnwritten is the bytes of changes from which the store is [Store.Busy].
	maxUnwritten = 32 << 20
)

// Store is the state on disk, and the changes on their way there.
type Store struct {
	records store.Store
	lock    sync.Locker
	log     *slog.Logger

	// next gathers changes while writing, which is nil between writes, goes to disk.
	next, writing *batch
	changes       uint64
	failure       error
	// changed and awaited wake the writer.
	changed, awaited chan struct{}
	stop, stopped    chan struct{}

	// serial numbers sessions, events and deliveries, in the order of their arrival.
	serial uint64
	events map[*sched.Event]*event
	// reliable counts the kept subscriptions at QoS 1 and 2, by filter.
	reliable topic.Trie[int]
	found    contents
}

type batch struct {
	records map[string]record
	bytes   int
	waiters []func(error)
	// postponed counts what must be safe elsewhere before the batch is written.
	postponed sync.WaitGroup
}

// record is a key's new value, or nil to delete it. A fresh key is not on disk, so deleting it takes no write.
type record struct {
	value []byte
	fresh bool
}

func newBatch() *batch { return &batch{records: map[string]record{}} }

func (b *batch) set(key string, r record) {
	if old, found := b.records[key]; found {
		r.fresh, b.bytes = old.fresh, b.bytes-len(key)-len(old.value)
	}
	if r.fresh && r.value == nil {
		delete(b.records, key)
	} else {
		b.records[key], b.bytes = r, b.bytes+len(key)+len(r.value)
	}
}

// Open reads the records, such as those of [store.OpenMessages]. It is the store's to close them, also if it fails.
func Open(records store.Store, lock sync.Locker, log *slog.Logger) (*Store, error) {
	s := &Store{
		records: records, lock: lock, log: log, next: newBatch(), events: map[*sched.Event]*event{},
		changed: make(chan struct{}, 1), awaited: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	all, err := records.Load(context.Background())
	if err == nil {
		err = s.load(all)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the kept messages: %w", err), records.Close())
	}
	go s.run()
	return s, nil
}

// Close writes what is left.
func (s *Store) Close() error {
	if s == nil {
		return nil
	}
	close(s.stop)
	<-s.stopped
	err := s.write()
	if closing := s.records.Close(); err == nil {
		return closing
	}
	return err
}

// Records returns what is on disk, for a backup. It does not need the lock.
func (s *Store) Records(ctx context.Context) (map[string][]byte, error) {
	if s == nil {
		return nil, nil
	}
	return s.records.Load(ctx)
}

// Changes counts the changes so far. If it rises during a request, the answer belongs in [Store.After].
func (s *Store) Changes() uint64 {
	if s == nil {
		return 0
	}
	return s.changes
}

// After calls done once the changes so far are on disk, which may be at once, and
// in the order of the calls. After an error they stay in memory and are tried again.
func (s *Store) After(done func(error)) {
	switch {
	case s == nil:
		done(nil)
	case s.failure != nil:
		done(s.failure)
	case len(s.next.records)+len(s.next.waiters) > 0:
		s.next.waiters = append(s.next.waiters, done)
		signal(s.awaited)
	case s.writing != nil:
		s.writing.waiters = append(s.writing.waiters, done)
	default:
		done(nil)
	}
}

// Postpone keeps the changes of this hold of the lock off the disk until resume is called.
func (s *Store) Postpone() (resume func()) {
	if s == nil {
		return func() {}
	}
	s.next.postponed.Add(1)
	return s.next.postponed.Done
}

// Err returns why the last write failed, if it did.
func (s *Store) Err() error {
	if s == nil {
		return nil
	}
	return s.failure
}

// Busy reports whether publishers should wait for the disk to catch up.
func (s *Store) Busy() bool { return s != nil && s.failure == nil && s.next.bytes > maxUnwritten }

// Refuses returns an error if the message would have to be on disk before its acknowledgement, and the disk is failing.
func (s *Store) Refuses(m *message.Message) error {
	if s.Err() == nil || m.QoS == 0 {
		return nil
	}
	needed := m.Retained && len(m.Payload) > 0
	if s.reliable.Match(m.Topic, func(int) { needed = true }); needed {
		return s.failure
	}
	return nil
}

func (s *Store) put(key string, r record) {
	if len(s.next.records) == 0 {
		signal(s.changed)
	}
	s.next.set(key, r)
	s.changes++
}

func (s *Store) remove(key string) { s.put(key, record{}) }

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (s *Store) run() {
	defer close(s.stopped)
	for due := (<-chan time.Time)(nil); ; {
		select {
		case <-s.stop:
			return
		case <-s.changed:
			if due == nil {
				due = time.After(lazyDelay)
			}
			continue
		case <-s.awaited:
		case <-due:
		}
		if due = nil; s.write() != nil {
			due = time.After(retryDelay)
		}
	}
}

func (s *Store) write() (err error) {
	s.lock.Lock()
	b := s.next
	s.next, s.writing = newBatch(), b
	s.lock.Unlock()

	b.postponed.Wait()
	changes := make([]store.Change, 0, len(b.records))
	for key, r := range b.records {
		changes = append(changes, store.Change{Key: key, Value: r.value})
	}
	err = s.records.Commit(context.Background(), changes)

	s.lock.Lock()
	was := s.failure
	if s.failure = err; err != nil {
		for key, r := range s.next.records {
			b.set(key, r)
		}
		b.waiters = append(b.waiters, s.next.waiters...)
		s.next = &batch{records: b.records, bytes: b.bytes}
	}
	for i := 0; i < len(b.waiters); i++ { //nolint:intrange // a waiter may add another
		b.waiters[i](err)
	}
	s.writing = nil
	s.lock.Unlock()

	if err != nil && was == nil {
		s.log.Error("cannot write to disk; refusing the QoS 1 and 2 events that would have to be kept", "error", err)
	} else if err == nil && was != nil {
		s.log.Info("writing to disk again")
	}
	return err
}
