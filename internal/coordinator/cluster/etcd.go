package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator/store"
)

const (
	defaultPrefix = "/priodex"
	// slowCall bounds a request that carries many records.
	slowCall       = 5 * time.Second
	recordsPerPage = 2000
)

// connection talks to one etcd member at a time, and moves to the next when a
// call fails. The client's own round robin would go on sending every third call
// to a member that is paused or cut off.
type connection struct {
	prefix    string
	login     login
	endpoints []*endpoint
	current   atomic.Uint64
}

// endpoint makes its client when first used.
type endpoint struct {
	config clientv3.Config
	mu     sync.Mutex
	client *clientv3.Client
}

func connect(settings config.Etcd) (*connection, error) {
	secure, err := settings.TLS.Client()
	if err != nil {
		return nil, fmt.Errorf("etcd.tls: %w", err)
	}
	if len(settings.Endpoints) == 0 {
		return nil, errors.New("no etcd endpoint is given")
	}
	redial := grpc.WithConnectParams(grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: tick, Multiplier: 1.5, Jitter: 0.2, MaxDelay: time.Second},
		MinConnectTimeout: 2 * time.Second,
	})
	c := &connection{prefix: strings.TrimSuffix(cmp.Or(settings.Prefix, defaultPrefix), "/") + "/"}
	c.login.username, c.login.password, c.login.turn = settings.Username, settings.Password.Reveal(), make(chan struct{}, 1)
	for _, url := range settings.Endpoints {
		c.endpoints = append(c.endpoints, &endpoint{config: clientv3.Config{
			Endpoints: []string{url.Reveal()}, TLS: secure,
			DialTimeout: 2 * time.Second, DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 3 * time.Second,
			MaxUnaryRetries: 1, // more would only repeat an expired token
			DialOptions:     []grpc.DialOption{redial, grpc.WithPerRPCCredentials(&c.login)}, Logger: zap.NewNop(),
		}})
	}
	return c, nil
}

func (e *endpoint) open() (*clientv3.Client, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.client == nil {
		client, err := clientv3.New(e.config)
		if err != nil {
			return nil, err
		}
		e.client = client
	}
	return e.client, nil
}

func (c *connection) close() error {
	var failures []error
	for _, e := range c.endpoints {
		e.mu.Lock()
		if e.client != nil {
			failures = append(failures, e.client.Close())
			e.client = nil
		}
		e.mu.Unlock()
	}
	return errors.Join(failures...)
}

// call makes one attempt, and another if its token had expired.
func call[T any](ctx context.Context, c *connection, timeout time.Duration, request func(context.Context, *clientv3.Client) (T, error)) (response T, err error) {
	turn := c.current.Load()
	client, err := c.endpoints[turn%uint64(len(c.endpoints))].open()
	for tries := 1; err == nil; tries++ {
		var token *string
		if token, err = c.login.ensure(ctx, client); err != nil {
			break
		}
		attempt, cancel := context.WithTimeout(ctx, timeout)
		response, err = request(attempt, client)
		cancel()
		if !c.login.expired(token, err) || tries == 2 {
			break
		}
		err = nil
	}
	if err != nil && ctx.Err() == nil && !isRefusal(err) {
		c.current.CompareAndSwap(turn, turn+1)
	}
	return response, err
}

// persist repeats an attempt until it succeeds, etcd refuses it, or ctx ends.
func persist[T any](ctx context.Context, attempt func() (T, error)) (T, error) {
	for {
		response, err := attempt()
		if err == nil || isRefusal(err) {
			return response, err
		}
		if pause(ctx, tick/4); ctx.Err() != nil {
			return response, err
		}
	}
}

// refusal is a failure that trying again will not cure.
type refusal struct{ error }

// isRefusal reports whether etcd answered no, so that the request had no effect.
func isRefusal(err error) bool {
	if _, ours := errors.AsType[refusal](err); ours {
		return true
	}
	code := status.Code(err)
	if named, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = named.Code()
	}
	switch code {
	case codes.InvalidArgument, codes.PermissionDenied, codes.NotFound, codes.OutOfRange, codes.ResourceExhausted:
		return !errors.Is(err, rpctypes.ErrTooManyRequests)
	}
	return false
}

func (c *connection) explain(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer; check the endpoints, etcd.tls, and that most members are up (%w)", err)
	}
	var urls []string
	for _, e := range c.endpoints {
		urls = append(urls, access.URL(e.config.Endpoints[0]).String())
	}
	return fmt.Errorf("etcd %s, prefix %s: %w", strings.Join(urls, ","), c.prefix, err)
}

func (c *connection) key(name string) string { return c.prefix + name }

func (c *connection) get(name string) clientv3.Op { return clientv3.OpGet(c.key(name)) }

func (c *connection) txn(ctx context.Context, timeout time.Duration, when []clientv3.Cmp, then, otherwise []clientv3.Op) (*clientv3.TxnResponse, error) {
	return call(ctx, c, timeout, func(ctx context.Context, client *clientv3.Client) (*clientv3.TxnResponse, error) {
		return client.Txn(ctx).If(when...).Then(then...).Else(otherwise...).Commit()
	})
}

// found returns what the nth operation of a transaction got, which is empty for a missing key.
func found(response *clientv3.TxnResponse, n int) *mvccpb.KeyValue {
	if pairs := response.Responses[n].GetResponseRange().GetKvs(); len(pairs) > 0 {
		return pairs[0]
	}
	return new(mvccpb.KeyValue)
}

// read gets one key, trying until ctx ends.
func (c *connection) read(ctx context.Context, name string) (*clientv3.TxnResponse, error) {
	return persist(ctx, func() (*clientv3.TxnResponse, error) {
		return c.txn(ctx, time.Second, nil, []clientv3.Op{c.get(name)}, nil)
	})
}

// getOrCreate reads first, so that it works when etcd is out of space.
func (c *connection) getOrCreate(ctx context.Context, name, value string) (string, error) {
	response, err := c.read(ctx, name)
	if err == nil && found(response, 0).CreateRevision == 0 {
		missing := []clientv3.Cmp{clientv3.Compare(clientv3.CreateRevision(c.key(name)), "=", 0)}
		response, err = persist(ctx, func() (*clientv3.TxnResponse, error) {
			return c.txn(ctx, time.Second, missing, []clientv3.Op{clientv3.OpPut(c.key(name), value)}, []clientv3.Op{c.get(name)})
		})
	}
	if err != nil {
		return "", err
	}
	if stored := found(response, 0); stored.CreateRevision != 0 {
		return string(stored.Value), nil
	}
	return value, nil
}

// load reads every record as of one revision, a page at a time.
func (c *connection) load(ctx context.Context) (map[string][]byte, error) {
	first, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	stamp, err := c.read(first, formatKey)
	if err != nil {
		return nil, err
	}
	if found(stamp, 0).CreateRevision == 0 {
		return nil, errors.New("no coordinator keeps its state there")
	}
	if err := store.CheckFormat(string(found(stamp, 0).Value)); err != nil {
		return nil, err
	}
	records, prefix := map[string][]byte{}, c.key(statePrefix)
	for from := prefix; ; {
		page, err := c.page(ctx, from, clientv3.GetPrefixRangeEnd(prefix), stamp.Header.Revision)
		if err != nil {
			return nil, err
		}
		for _, pair := range page.Kvs {
			records[string(pair.Key[len(prefix):])] = append([]byte{}, pair.Value...)
			from = string(pair.Key) + "\x00"
		}
		if !page.More {
			break
		}
	}
	if err := store.CheckWhole(records); err != nil {
		return nil, err
	}
	return records, nil
}

func (c *connection) page(ctx context.Context, from, end string, revision int64) (*clientv3.GetResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	return persist(ctx, func() (*clientv3.GetResponse, error) {
		return call(ctx, c, slowCall, func(ctx context.Context, client *clientv3.Client) (*clientv3.GetResponse, error) {
			return client.Get(ctx, from, clientv3.WithRange(end), clientv3.WithRev(revision), clientv3.WithLimit(recordsPerPage))
		})
	})
}
