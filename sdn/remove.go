package sdn

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

// Remove takes our rules, groups and meters out of the links' switches, and our
// queues off their interfaces. It waits for the switches until ctx ends.
func Remove(ctx context.Context, settings Settings, links []plan.Link) error {
	var target Target
	for _, link := range links {
		target.Links = append(target.Links, Link{Link: link})
	}
	switches, err := target.switches()
	if err != nil {
		return err
	}
	c, err := NewController(settings, Options{})
	if err != nil {
		return err
	}
	c.publish(&revision{switches: switches}) // an empty target, which these switches must confirm
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan error)
	go func() { stopped <- c.Run(running) }()
	err = c.persist(ctx)
	stop()
	err = errors.Join(err, <-stopped)
	for _, link := range links {
		if link.Switch != nil && link.Switch.Interface != "" {
			err = errors.Join(err, queues.Remove(link.Switch.Interface))
		}
	}
	return err
}

// persist is Confirm, but waits out failures too.
func (c *Controller) persist(ctx context.Context) error {
	for {
		changed, waiting, err := c.standing(c.latest.Load().number)
		if err == nil && waiting == "" {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return cmp.Or(err, fmt.Errorf("waiting for %s: %w", waiting, context.Cause(ctx)))
		}
	}
}
