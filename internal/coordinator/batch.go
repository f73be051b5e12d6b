package coordinator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/coordinator/cluster"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/plan"
)

const (
	maxBatch     = 2048
	storeTimeout = 5 * time.Second
)

// An edit is one request to change the state. Its apply runs in the loop, and
// changes nothing when it fails.
type edit struct {
	apply func(*batch) error
	// candidate, if set, is a subscriber whose floors must fit.
	candidate *plan.Subscriber
	err       error
	done      chan struct{}
}

// A batch gathers the effects of edits that share one write and one plan.
type batch struct {
	changes []store.Change
	undo    []func()
	replan  bool
}

// put stores value under key with the batch.
func (b *batch) put(key string, value any) {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(fmt.Sprintf("encoding %s: %v", key, err)) // every stored value was validated, or came from JSON
	}
	b.changes = append(b.changes, store.Change{Key: key, Value: encoded})
}

func (b *batch) remove(key string) { b.changes = append(b.changes, store.Change{Key: key}) }

// changed asks for a new plan, and says how to take the change back if the batch cannot be stored.
func (b *batch) changed(undo func()) {
	b.undo, b.replan = append(b.undo, undo), true
}

// submit waits until the edit is stored and planned, and returns a view that includes it.
func (c *Coordinator) submit(ctx context.Context, e *edit) (*View, error) {
	e.done = make(chan struct{})
	select {
	case c.edits <- e:
	default:
		return nil, errBusy
	}
	select {
	case <-e.done:
		return c.View(), e.err
	case <-c.stopped:
		return nil, errStopped
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Coordinator) gather(first *edit) []*edit {
	edits := []*edit{first}
	for range min(len(c.edits), maxBatch-1) {
		edits = append(edits, <-c.edits)
	}
	return edits
}

func (c *Coordinator) commit(ctx context.Context, edits []*edit) {
	c.admit(edits)
	var b batch
	for _, e := range edits {
		if e.err == nil {
			e.err = e.apply(&b)
		}
	}
	err := c.save(ctx, &b)
	if err == nil && b.replan {
		if err = c.replan(); err != nil {
			c.config.Logger.Error("a stored change cannot be planned; keeping the last plan", "error", err)
			err = fmt.Errorf("the change is stored, but planning failed: %s", err.Error())
		}
	}
	for _, e := range edits {
		if e.err == nil {
			e.err = err
		}
		close(e.done)
	}
}

// admit refuses the edits whose floors do not fit beside those in force and those before them.
func (c *Coordinator) admit(edits []*edit) {
	var asking []*edit
	var candidates []plan.Subscriber
	for _, e := range edits {
		if e.candidate != nil {
			asking, candidates = append(asking, e), append(candidates, *e.candidate)
		}
	}
	if len(candidates) == 0 {
		return
	}
	for i, err := range plan.Admit(c.View().state, candidates, c.settings.file.LiveOptions()) {
		asking[i].err = err
	}
}

// save writes the batch, or takes all of it back.
func (c *Coordinator) save(ctx context.Context, b *batch) error {
	if len(b.changes) == 0 {
		return nil
	}
	// A stop must not cut a write short and leave its outcome unknown.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	err := c.config.Store.Commit(ctx, b.changes)
	if err == nil {
		return nil
	}
	for _, undo := range slices.Backward(b.undo) {
		undo()
	}
	c.config.Logger.Error("cannot store a change; the plan is as it was", "error", err)
	if errors.Is(err, cluster.ErrDeposed) {
		return unavailable("the leader changed during the write, so its outcome is unknown; send the request again")
	}
	return unavailable("the change could not be stored, and is not in force: %v", err)
}
