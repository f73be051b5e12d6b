package cluster

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// leaseSeconds is what is asked for, and the least that etcd grants with its
	// default election timeout. With a longer timeout it grants more.
	leaseSeconds = 2
	// leaseMargin is how much longer than its lease a coordinator believes what
	// etcd last told it, so as to ride out etcd's own elections, which extend
	// every lease. Safety rests on fencing, not on this.
	leaseMargin = time.Second
)

// trust is how long what etcd last said is believed.
func (m *Member) trust() time.Duration {
	return time.Duration(max(m.grantedSeconds.Load(), leaseSeconds))*time.Second + leaseMargin
}

func (m *Member) noteGranted(seconds int64) {
	if m.grantedSeconds.Swap(seconds) != seconds && seconds > leaseSeconds {
		m.logger.Warn("etcd grants a longer lease than was asked for, and a takeover after a crash takes as long; its --election-timeout decides this",
			"asked", leaseSeconds*time.Second, "granted", time.Duration(seconds)*time.Second)
	}
}

func (m *Member) grant(ctx context.Context) (clientv3.LeaseID, error) {
	lease, err := call(ctx, m.etcd, time.Second, func(ctx context.Context, client *clientv3.Client) (*clientv3.LeaseGrantResponse, error) {
		return client.Grant(ctx, leaseSeconds)
	})
	if err != nil {
		return 0, err
	}
	m.noteGranted(lease.TTL)
	return lease.ID, nil
}

// inspect learns what etcd granted another member, and returns how long that
// lease can still last if nobody renews it.
func (m *Member) inspect(ctx context.Context, id clientv3.LeaseID) (time.Duration, error) {
	lease, err := call(ctx, m.etcd, quickCall, func(ctx context.Context, client *clientv3.Client) (*clientv3.LeaseTimeToLiveResponse, error) {
		return client.TimeToLive(ctx, id)
	})
	if err != nil {
		return 0, err
	}
	if lease.GrantedTTL > 0 {
		m.noteGranted(lease.GrantedTTL)
	}
	return time.Duration(lease.TTL+1) * time.Second, nil // etcd rounds down
}

// revoke hastens the end of a lease, which ends by itself if this fails.
func (c *connection) revoke(lease clientv3.LeaseID) {
	ctx, cancel := context.WithTimeout(context.Background(), quickCall)
	defer cancel()
	_, _ = call(ctx, c, quickCall, func(ctx context.Context, client *clientv3.Client) (any, error) {
		return client.Revoke(ctx, lease)
	})
}

// leaseLeft returns how long the leader's key can still last if its owner is dead.
func (m *Member) leaseLeft(ctx context.Context) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	return persist(ctx, func() (time.Duration, error) {
		seen, err := m.look(ctx)
		if err != nil || seen.lease == 0 {
			return 0, err
		}
		return m.inspect(ctx, seen.lease)
	})
}
