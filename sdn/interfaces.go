package sdn

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

// shape is the part of a link that its queues depend on.
type shape struct {
	bandwidth          plan.Bandwidth
	priorities, buffer int
}

// shapes returns what each interface that a link names should have.
func (t Target) shapes() (shapes map[string]shape, problems error) {
	shapes = map[string]shape{}
	for _, link := range t.Links {
		if link.Switch == nil || link.Switch.Interface == "" {
			continue
		}
		if _, taken := shapes[link.Switch.Interface]; taken {
			problems = errors.Join(problems, fmt.Errorf("link %q names interface %q, which another link has", link.Name, link.Switch.Interface))
			continue
		}
		shapes[link.Switch.Interface] = shape{link.Bandwidth, link.Priorities, link.Buffer}
	}
	return shapes, problems
}

// keepQueues keeps the links' interfaces in step until ctx ends.
func (c *Controller) keepQueues(ctx context.Context) {
	audit := time.NewTicker(time.Duration(c.settings.Audit))
	defer audit.Stop()
	var have map[string]shape
	var failure error
	warned := map[string]bool{}
	for due := false; ; {
		latest := c.latest.Load()
		want, problems := latest.target.shapes()
		if due || !maps.Equal(have, want) {
			err := c.setQueues(have, want, warned)
			if err != nil && (failure == nil || failure.Error() != err.Error()) {
				c.log.Error("cannot set the queues", "error", err)
			}
			have, failure, due = want, err, false
		}
		c.update(func() { c.queues = progress{latest.number, errors.Join(problems, failure)} })
		select {
		case <-ctx.Done():
			return
		case <-latest.superseded:
		case <-audit.C:
			due = true
		}
	}
}

func (c *Controller) setQueues(have, want map[string]shape, warned map[string]bool) (problems error) {
	for name := range have {
		if _, ok := want[name]; !ok {
			delete(warned, name)
			if err := queues.Remove(name); err != nil {
				c.log.Warn("cannot remove queues that no link uses", "error", err)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		s := want[name]
		if err := queues.Set(name, plan.Link{Bandwidth: s.bandwidth, Priorities: s.priorities, Buffer: s.buffer}); err != nil {
			problems = errors.Join(problems, err)
		} else if !warned[name] {
			if status, err := queues.Show(name); err == nil && status.Warning != "" {
				c.log.Warn(status.Warning, "interface", name)
				warned[name] = true
			}
		}
	}
	return problems
}
