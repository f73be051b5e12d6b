// Package client subscribes to topics across a narrow link. It tells the
// coordinator what each topic is worth, opens the MQTT-SN flows that the plan
// assigns, follows the plan as it changes, and can recover what the link lost.
//
// Events keep coming while no coordinator answers, and the flows come back by
// themselves after an outage or a restart of the gateway.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/active/recovery"
	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

const (
	defaultFlows = 7
	maxFlows     = 64
	portTries    = 8
	minTTL       = time.Second
	slowGateway  = 5 * time.Second
	// closeTimeout bounds the withdrawal of the intent, which otherwise expires.
	closeTimeout = 3 * time.Second
)

// ErrClosed is returned by a client that has been closed.
var ErrClosed = errors.New("the client is closed")

// Client is a running subscriber. It is safe for concurrent use.
type Client struct {
	config      Config
	coordinator *coordinator
	flows       *flows
	inbox       *inbox

	// running ends at Close.
	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	close   func() error

	// posting is held while an intent is on its way, so that intents and their assignments keep their order.
	posting chan struct{}
	// subscriptions is the last intent that the coordinator accepted. It is in
	// doubt after a post that got no answer. Both are guarded by posting.
	subscriptions []Subscription
	inDoubt       bool
}

// Dial posts an intent, and returns once the gateway has confirmed every
// subscription. The context bounds only that.
func Dial(ctx context.Context, config Config, subscriptions ...Subscription) (*Client, error) {
	config.Flows, config.TTL = cmp.Or(config.Flows, defaultFlows), cmp.Or(config.TTL, time.Minute)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	if config.Active != nil {
		config.Active = new(*config.Active)
	}
	if err := config.validate(); err != nil {
		return nil, err
	}
	// The system may hand out a port that the intent of a vanished subscriber still names.
	for tries := 1; ; tries++ {
		c, err := dial(ctx, config, subscriptions)
		if tries == portTries || !hasStatus(err, http.StatusConflict) {
			return c, err
		}
	}
}

func dial(ctx context.Context, config Config, subscriptions []Subscription) (*Client, error) {
	c := &Client{config: config, posting: make(chan struct{}, 1)}
	var err error
	if c.coordinator, err = newCoordinator(config); err != nil {
		return nil, err
	}
	c.running, c.stop = context.WithCancel(context.Background())
	c.inbox = newInbox(c.running.Done())
	if c.flows, err = bindFlows(config, c.inbox); err != nil {
		c.stop()
		return nil, err
	}
	c.close = sync.OnceValue(c.shutDown)
	c.workers.Go(func() { c.flows.run(c.running) })
	// Connecting over a bad link may take longer than the intent lasts.
	c.workers.Go(c.renew)
	if err := c.Update(ctx, subscriptions...); err != nil {
		_ = c.Close() // the first error is the cause
		return nil, err
	}
	c.workers.Go(c.follow)
	c.workers.Go(c.report)
	return c, nil
}

func (c Config) validate() error {
	switch {
	case c.ID == "":
		return errors.New("the subscriber needs an ID")
	case c.Flows < 1 || c.Flows > maxFlows:
		return fmt.Errorf("a subscriber has 1 to %d flows, not %d", maxFlows, c.Flows)
	case c.TTL < minTTL:
		return fmt.Errorf("the TTL is at least %v, unlike %v", minTTL, c.TTL)
	case c.Active != nil:
		return recovery.Settings(*c.Active).Validate()
	}
	return nil
}

// Events returns the events of all subscriptions. Close closes the channel.
// Some 5,000 events wait for a slow reader. Beyond that QoS 0 events are
// dropped and counted, and an active client recovers them.
func (c *Client) Events() <-chan Event { return c.inbox.events }

// Update replaces the subscriptions. Those that stay have no gap and no
// duplicate. If the coordinator refuses the intent or does not answer, the old
// one stands; if the gateway does not answer, the client keeps trying.
func (c *Client) Update(ctx context.Context, subscriptions ...Subscription) error {
	if len(subscriptions) == 0 {
		return errors.New("an intent needs at least one subscription")
	}
	subscriptions = slices.Clone(subscriptions)
	if err := (plan.Subscriber{ID: c.config.ID, Subscriptions: c.intent(subscriptions).Subscriptions}).Validate(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.running, cancel)()

	var applied *attempt
	err := c.whilePosting(ctx, func() (err error) {
		applied, err = c.post(ctx, subscriptions)
		return err
	})
	if err == nil {
		err = c.await(ctx, applied)
	}
	if err != nil && c.running.Err() != nil {
		return ErrClosed
	}
	return err
}

func (c *Client) await(ctx context.Context, applied *attempt) error {
	gateway := c.flows.assignment().Gateway
	for slow := time.After(slowGateway); ; {
		select {
		case <-applied.done:
			return applied.err
		case <-slow:
			c.config.Logger.Warn("still waiting for the gateway; is UDP blocked on the way?", "gateway", gateway)
		case <-ctx.Done():
			return fmt.Errorf("waiting for the gateway at %s: %w", gateway, ctx.Err())
		}
	}
}

func (c *Client) whilePosting(ctx context.Context, do func() error) error {
	select {
	case c.posting <- struct{}{}:
		defer func() { <-c.posting }()
		return do()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// post needs c.posting. It returns the attempt to make the flows match the answer.
func (c *Client) post(ctx context.Context, subscriptions []Subscription) (*attempt, error) {
	var assignment wire.Assignment
	err := c.coordinator.callPatiently(ctx, http.MethodPost, "/v1/intents", c.intent(subscriptions), &assignment)
	if err != nil {
		c.inDoubt = c.inDoubt || !isFinal(err)
		return nil, err
	}
	c.subscriptions, c.inDoubt = subscriptions, false
	return c.flows.assign(assignment, subscriptions)
}

func (c *Client) intent(subscriptions []Subscription) wire.Intent {
	intent := wire.Intent{Subscriber: c.config.ID, Address: c.config.Address, Link: c.config.Link,
		Ports: c.flows.ports, TTL: plan.Duration(c.config.TTL)}
	for _, s := range subscriptions {
		intent.Subscriptions = append(intent.Subscriptions, plan.Subscription{
			Topic: s.Topic, Utility: s.Utility, Deadline: plan.Duration(s.Deadline), MinSuccess: s.MinSuccess,
			QoS: s.QoS, Delivery: s.Delivery, MaxRate: s.MaxRate})
	}
	return intent
}

// Assignment returns the coordinator's latest decision.
func (c *Client) Assignment() Assignment {
	latest := c.flows.assignment()
	assignment := Assignment{Gateway: latest.Gateway, Subscriptions: slices.Clone(latest.Subscriptions)}
	if latest.Enforcement == wire.Pending {
		assignment.Pending = cmp.Or(latest.Detail, "enforcement")
	}
	return assignment
}

// Stats returns the totals so far.
func (c *Client) Stats() Stats { return c.flows.stats() }

// Close disconnects and withdraws the intent. If no coordinator answers it
// says so, and the intent expires with its TTL.
func (c *Client) Close() error { return c.close() }

func (c *Client) shutDown() error {
	c.stop()
	c.workers.Wait()
	// Flows go first: without an intent they would be served as plain clients.
	c.flows.disconnect()
	c.inbox.close()
	defer c.flows.release() // not before the intent has stopped naming the ports
	defer c.coordinator.http.CloseIdleConnections()

	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	return c.whilePosting(ctx, func() error {
		if c.subscriptions == nil {
			return nil // any intent under this ID is another client's
		}
		if err := c.coordinator.call(ctx, http.MethodDelete, c.path(""), nil, nil); err != nil && !hasStatus(err, http.StatusNotFound) {
			return fmt.Errorf("withdrawing the intent, which will expire within %v: %w", c.config.TTL, err)
		}
		return nil
	})
}
