package cluster

import (
	"context"
	"errors"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// login holds the token that every request to any etcd member carries. etcd's
// client is not given the password, because it logs in again for each stream,
// and so for each lease renewal. A login costs etcd a bcrypt hash and a write.
type login struct {
	username, password string
	// token is nil until etcd has answered, and empty if it wants none.
	token atomic.Pointer[string]
	turn  chan struct{}
}

// GetRequestMetadata implements gRPC's per-call credentials.
func (l *login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	if token := l.token.Load(); token != nil && *token != "" {
		return map[string]string{rpctypes.TokenFieldNameGRPC: *token}, nil
	}
	return nil, nil
}

// RequireTransportSecurity leaves the choice to etcd.tls.
func (*login) RequireTransportSecurity() bool { return false }

// ensure logs in unless there is a token, and returns the token.
func (l *login) ensure(ctx context.Context, client *clientv3.Client) (*string, error) {
	if token := l.token.Load(); token != nil || l.username == "" || l.password == "" {
		return token, nil
	}
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := l.token.Load(); token != nil {
		return token, nil
	}
	ctx, cancel := context.WithTimeout(ctx, slowCall)
	defer cancel()
	token := new(string)
	if response, err := client.Authenticate(ctx, l.username, l.password); err == nil {
		*token = response.Token
	} else if !errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	l.token.Store(token)
	return token, nil
}

// expired drops the token if err says that etcd no longer takes it.
func (l *login) expired(token *string, err error) bool {
	stale := errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
	if token == nil || !stale {
		return false
	}
	l.token.CompareAndSwap(token, nil)
	return true
}
