package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/priodex/priodex/internal/coordinator/store"
)

// etcd's default limits on a transaction are 128 operations and 1.5 MiB.
const (
	changesPerTxn = 127 // one operation is ours
	bytesPerTxn   = 1 << 20
	maxRecord     = 1500 << 10
	// commitWait is how long one transaction is tried before the term is given up.
	commitWait = 10 * time.Second
)

// ErrDeposed means that the term is over.
var ErrDeposed = errors.New("this coordinator is no longer the leader")

var errDisplaced = errors.New("etcd no longer names it as the leader")

// Term is one spell of leadership, and the [store.Store] for as long as it
// lasts. etcd itself refuses its writes once the leader's key has gone.
type Term struct {
	// Generation is higher than that of every earlier term.
	Generation uint64

	etcd *connection
	// elected is the revision at which the term's leader key was made.
	elected  int64
	alive    context.Context
	end      context.CancelCauseFunc
	resigned chan struct{}

	mu      sync.Mutex
	commits uint64
}

var _ store.Store = (*Term)(nil)

func (m *Member) begin(generation uint64, lease clientv3.LeaseID, elected int64, granted time.Time) *Term {
	t := &Term{Generation: generation, etcd: m.etcd, elected: elected, resigned: make(chan struct{})}
	t.alive, t.end = context.WithCancelCause(m.alive)
	m.workers.Go(func() {
		defer close(t.resigned)
		t.renew(lease, granted, m.trust())
		if cause := context.Cause(t.alive); !errors.Is(cause, context.Canceled) {
			m.logger.Warn("lost the leadership", "generation", generation, "reason", cause)
		}
		m.leader.Store(nil)
		m.etcd.revoke(lease)
	})
	return t
}

// Done is closed when the term is over: at once when etcd says so, and a second
// after its lease would have ended when etcd says nothing.
func (t *Term) Done() <-chan struct{} { return t.alive.Done() }

// Close resigns, so that another member takes over without waiting for the lease.
func (t *Term) Close() error {
	t.end(nil)
	<-t.resigned
	return nil
}

func (t *Term) renew(lease clientv3.LeaseID, granted time.Time, trust time.Duration) {
	silence := time.AfterFunc(trust-time.Since(granted), func() { t.end(errors.New("etcd does not answer")) })
	defer silence.Stop()
	for ; t.alive.Err() == nil; pause(t.alive, tick) {
		asked := time.Now()
		_, err := call(t.alive, t.etcd, quickCall, func(ctx context.Context, client *clientv3.Client) (any, error) {
			return client.KeepAliveOnce(ctx, lease)
		})
		if isRefusal(err) {
			t.end(fmt.Errorf("its lease has ended: %w", err))
		}
		if err != nil {
			continue
		}
		// A renewal proves little: it needs no quorum, and the key can be deleted by hand.
		if response, err := t.etcd.txn(t.alive, quickCall, []clientv3.Cmp{t.stillLeads()}, nil, nil); err == nil && response.Succeeded {
			silence.Reset(trust - time.Since(asked))
		} else if err == nil {
			t.end(errDisplaced)
		}
	}
}

func (t *Term) stillLeads() clientv3.Cmp {
	return clientv3.Compare(clientv3.CreateRevision(t.etcd.key(leaderKey)), "=", t.elected)
}

// during returns a context that also ends with the term.
func (t *Term) during(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	detach := context.AfterFunc(t.alive, cancel)
	return ctx, func() { detach(); cancel() }
}

// Load returns every record.
func (t *Term) Load(ctx context.Context) (map[string][]byte, error) {
	ctx, cancel := t.during(ctx)
	defer cancel()
	records, err := t.etcd.load(ctx)
	if t.alive.Err() != nil {
		return nil, ErrDeposed
	}
	return records, t.etcd.explain(err)
}

// Commit writes changes in order, in as many transactions as etcd's limits
// need. An error either left the store as it was, or is [ErrDeposed]: a leader
// that cannot tell what the store holds must not go on.
func (t *Term) Commit(ctx context.Context, changes []store.Change) error {
	for _, change := range changes {
		if size := len(change.Key) + len(change.Value); size > maxRecord {
			return fmt.Errorf("the record %.80q has %d bytes, and etcd takes at most %d", change.Key, size, maxRecord)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil {
		return ErrDeposed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := t.during(ctx)
	defer cancel()
	for before := t.commits; len(changes) > 0; {
		var operations []clientv3.Op
		operations, changes = t.nextTxn(changes)
		untouched, err := t.write(ctx, operations)
		if err != nil && untouched && t.commits == before {
			return t.etcd.explain(err)
		}
		if err != nil {
			t.end(fmt.Errorf("a write failed: %s", err.Error()))
			return fmt.Errorf("%w: %w", ErrDeposed, t.etcd.explain(err))
		}
	}
	return nil
}

// nextTxn takes as many changes as fit in one transaction, which may name a key only once.
func (t *Term) nextTxn(changes []store.Change) (operations []clientv3.Op, rest []store.Change) {
	size, places := 0, map[string]int{}
	for i, change := range changes {
		key := t.etcd.key(statePrefix + change.Key)
		if size += len(key) + len(change.Value); i > 0 && size > bytesPerTxn || len(operations) == changesPerTxn {
			return operations, changes[i:]
		}
		operation := clientv3.OpDelete(key)
		if change.Value != nil {
			operation = clientv3.OpPut(key, string(change.Value))
		}
		if place, seen := places[key]; seen {
			operations[place] = operation
		} else {
			places[key], operations = len(operations), append(operations, operation)
		}
	}
	return operations, nil
}

// write applies one transaction exactly once. Each is numbered and follows only
// its predecessor, so it is safe to send again, and a copy that lingered in a
// paused etcd member cannot land on top of later writes.
func (t *Term) write(ctx context.Context, operations []clientv3.Op) (untouched bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, commitWait)
	defer cancel()
	key, next := t.etcd.key(commitKey), commitName(t.Generation, t.commits+1)
	when := []clientv3.Cmp{t.stillLeads(), clientv3.Compare(clientv3.Value(key), "=", commitName(t.Generation, t.commits))}
	operations = append(operations, clientv3.OpPut(key, next))
	attempts := 0
	response, err := persist(ctx, func() (*clientv3.TxnResponse, error) {
		attempts++
		return t.etcd.txn(ctx, time.Duration(attempts)*time.Second, when, operations, []clientv3.Op{t.etcd.get(commitKey)})
	})
	if err != nil {
		// etcd applies the very write that exhausts its space, and then reports the failure.
		return attempts == 1 && isRefusal(err) && t.lastCommitIsNot(ctx, next), err
	}
	if !response.Succeeded && string(found(response, 0).Value) != next {
		return false, errDisplaced
	}
	t.commits++
	return false, nil
}

func (t *Term) lastCommitIsNot(ctx context.Context, name string) bool {
	response, err := t.etcd.read(ctx, commitKey)
	return err == nil && string(found(response, 0).Value) != name
}

func commitName(generation, number uint64) string { return fmt.Sprintf("%d/%d", generation, number) }
