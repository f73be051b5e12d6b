// Package cluster lets several coordinators share their state in etcd and elect one leader.
//
// Under the configured prefix it keeps:
//
//	format      the store's format stamp
//	secret      what the members know each other by
//	leader      the leader's URL, under its lease
//	generation  the number of the latest term
//	commit      the latest transaction of that term
//	state/KEY   the records
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator/store"
)

const (
	formatKey, secretKey, leaderKey = "format", "secret", "leader"
	generationKey, commitKey        = "generation", "commit"
	statePrefix                     = "state/"

	// tick paces renewals and looks at the leader. Polling, unlike a watch,
	// cannot sit unnoticed on an etcd member that has been cut off.
	tick = 200 * time.Millisecond
	// quickCall bounds a small request, after which the next etcd member is tried.
	quickCall = 500 * time.Millisecond
	// joinWait is how long etcd may take to answer at the start.
	joinWait = 15 * time.Second
)

// Config describes one coordinator's place in a cluster.
type Config struct {
	Etcd config.Etcd
	// URL is where the other coordinators reach this one's API.
	URL    string
	Logger *slog.Logger
}

// Member is one coordinator's connection to the cluster.
type Member struct {
	etcd        *connection
	url, secret string
	logger      *slog.Logger
	leader      atomic.Pointer[sighting]
	// grantedSeconds is the length of the latest leader's lease.
	grantedSeconds atomic.Int64

	alive   context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

type sighting struct {
	url string
	at  time.Time
}

// Join connects to etcd, and sets the cluster up if this is its first member.
func Join(ctx context.Context, c Config) (*Member, error) {
	etcd, err := connect(c.Etcd)
	if err != nil {
		return nil, err
	}
	m := &Member{etcd: etcd, url: c.URL, logger: cmp.Or(c.Logger, slog.Default())}
	waiting := time.AfterFunc(quickCall, func() {
		m.logger.Warn("waiting for etcd to answer", "endpoints", fmt.Sprint(c.Etcd.Endpoints), "up_to", joinWait)
	})
	err = m.enrol(ctx)
	if waiting.Stop(); err != nil {
		etcd.close()
		return nil, etcd.explain(err)
	}
	m.alive, m.stop = context.WithCancel(context.WithoutCancel(ctx))
	m.workers.Go(m.followLeader)
	return m, nil
}

func (m *Member) enrol(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	stamp, err := m.etcd.getOrCreate(ctx, formatKey, strconv.Itoa(store.Format))
	if err != nil {
		return err
	}
	if err := store.CheckFormat(stamp); err != nil {
		return err
	}
	m.secret, err = m.etcd.getOrCreate(ctx, secretKey, rand.Text())
	return err
}

// Secret is known to all members and to nobody else who cannot read etcd.
func (m *Member) Secret() string { return m.secret }

// Leader returns the URL of another member that leads, unless there is none or etcd is out of reach. It never blocks.
func (m *Member) Leader() (url string, ok bool) {
	seen := m.leader.Load()
	if seen == nil || seen.url == "" || seen.url == m.url || time.Since(seen.at) > m.trust() {
		return "", false
	}
	return seen.url, true
}

// Close ends any term of this member and disconnects.
func (m *Member) Close() error {
	m.stop()
	m.workers.Wait()
	return m.etcd.close()
}

func (m *Member) followLeader() {
	var inspected clientv3.LeaseID
	for reachable, last := true, time.Now(); m.alive.Err() == nil; pause(m.alive, tick) {
		seen, err := m.look(m.alive)
		if seen.lease != 0 && seen.lease != inspected {
			if _, err := m.inspect(m.alive, seen.lease); err == nil || isRefusal(err) {
				inspected = seen.lease
			}
		}
		switch {
		case err == nil && !reachable:
			m.logger.Info("etcd answers again")
			fallthrough
		case err == nil:
			reachable, last = true, time.Now()
		case reachable && time.Since(last) > m.trust():
			m.logger.Warn("etcd does not answer", "error", m.etcd.explain(err))
			reachable = false
		}
	}
}

// election is what etcd says of the leadership.
type election struct {
	vacant bool
	lease  clientv3.LeaseID
	// generation is that of the latest term, written at revision.
	generation uint64
	revision   int64
}

func (m *Member) look(ctx context.Context) (election, error) {
	asked := time.Now()
	response, err := m.etcd.txn(ctx, quickCall, nil, []clientv3.Op{m.etcd.get(leaderKey), m.etcd.get(generationKey)}, nil)
	if err != nil {
		return election{}, err
	}
	leader, generation := found(response, 0), found(response, 1)
	m.leader.Store(&sighting{string(leader.Value), asked})
	number, _ := strconv.ParseUint(string(generation.Value), 10, 64) // 0 before the first term
	return election{vacant: leader.CreateRevision == 0, lease: clientv3.LeaseID(leader.Lease), generation: number, revision: generation.ModRevision}, nil
}

// Lead waits until this member is elected. The term outlives ctx.
func (m *Member) Lead(ctx context.Context) (*Term, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.alive, cancel)()
	for warned := false; ctx.Err() == nil; pause(ctx, tick) {
		term, err := m.campaign(ctx)
		if term != nil {
			return term, nil
		}
		if isRefusal(err) && !warned {
			m.logger.Error("cannot stand for election", "error", m.etcd.explain(err))
			warned = true
		}
	}
	return nil, ctx.Err()
}

// campaign tries once, and returns no term if another member leads.
func (m *Member) campaign(ctx context.Context) (*Term, error) {
	last, err := m.look(ctx)
	if err != nil || !last.vacant {
		return nil, err
	}
	granted := time.Now()
	lease, err := m.grant(ctx)
	if err != nil {
		return nil, err
	}
	// Switches remember the highest generation that they have seen. Following the
	// clock keeps it rising even when the state is restored into a new etcd.
	generation := max(last.generation+1, uint64(max(time.Now().UnixMilli(), 0)))
	e := m.etcd
	response, err := e.txn(ctx, time.Second,
		[]clientv3.Cmp{
			clientv3.Compare(clientv3.CreateRevision(e.key(leaderKey)), "=", 0),
			clientv3.Compare(clientv3.ModRevision(e.key(generationKey)), "=", last.revision),
		},
		[]clientv3.Op{
			clientv3.OpPut(e.key(leaderKey), m.url, clientv3.WithLease(lease)),
			clientv3.OpPut(e.key(generationKey), strconv.FormatUint(generation, 10)),
			clientv3.OpPut(e.key(commitKey), commitName(generation, 0)),
			e.get(formatKey),
		}, nil)
	if err == nil && response.Succeeded {
		// A newer release may have led, and upgraded the store, since this member joined.
		if err = store.CheckFormat(string(found(response, 3).Value)); err == nil {
			m.leader.Store(&sighting{m.url, granted})
			return m.begin(generation, lease, response.Header.Revision, granted), nil
		}
		err = refusal{err}
	}
	e.revoke(lease)
	return nil, err
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
