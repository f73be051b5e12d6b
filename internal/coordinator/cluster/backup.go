package cluster

import (
	"context"
	"errors"

	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator/store"
)

// Read returns the state that a cluster holds, without joining it.
func Read(ctx context.Context, settings config.Etcd) (map[string][]byte, error) {
	etcd, err := connect(settings)
	if err != nil {
		return nil, err
	}
	defer etcd.close()
	records, err := etcd.load(ctx)
	return records, etcd.explain(err)
}

// Restore is [store.Restore] into a cluster. It takes the leadership for the
// purpose, so no coordinator can serve half of the state.
func Restore(ctx context.Context, settings config.Etcd, records map[string][]byte, replace bool) error {
	member, err := Join(ctx, Config{Etcd: settings})
	if err != nil {
		return err
	}
	defer member.Close()
	left, err := member.leaseLeft(ctx)
	if err != nil {
		return member.etcd.explain(err)
	}
	// Long enough for the lease of a coordinator that was killed to end.
	wait, cancel := context.WithTimeout(ctx, max(left+leaseMargin, member.trust()))
	defer cancel()
	term, err := member.Lead(wait)
	if _, led := member.Leader(); err != nil && led {
		return member.etcd.explain(errors.New("a coordinator is running there; stop them all first"))
	} else if err != nil {
		return member.etcd.explain(err)
	}
	return store.Restore(ctx, term, records, replace)
}
