// Package compare runs one scenario under every pair of policies.
package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/priodex/priodex/internal/cli/report"
	"github.com/priodex/priodex/internal/cli/table"
	"github.com/priodex/priodex/internal/lab/chart"
	"github.com/priodex/priodex/plan"
)

var (
	priorities = []plan.PriorityPolicy{plan.PriorityNone, plan.PriorityRandom, plan.PriorityGreedy, plan.PriorityCluster, plan.PriorityDeadline}
	drops      = []plan.DropPolicy{plan.DropNone, plan.DropFlat, plan.DropLinear, plan.DropExponential, plan.DropOptimized}
)

// Comparison holds a row for each pair of policies, in the order of priorities and then drops.
// The last is the default pair with an automatic headroom, unless the scenario has that already.
type Comparison struct {
	Rows []Row
	// Bound is the scenario's full-link bound.
	Bound float64
}

// Row is the outcome of one pair of policies. Its plan has no subscriptions.
type Row struct {
	Priority plan.PriorityPolicy
	Drop     plan.DropPolicy
	// Tuned marks the added row with an automatic headroom.
	Tuned bool
	*plan.Plan
	// Success and DelayMS are means over all events.
	Success, DelayMS float64
}

// Bound returns the full-link bound: the most utility that any plan can give,
// with each subscription its own flow and no headroom, deadlines or floors.
func Bound(state plan.State) (float64, error) {
	state = withHeadroom(state, plan.Headroom{})
	state.Policy = plan.Policy{Priority: plan.PriorityNone, Drop: plan.DropOptimized}
	state.Subscribers = slices.Clone(state.Subscribers)
	for i, subscriber := range state.Subscribers {
		state.Subscribers[i].Subscriptions = nil
		for _, asked := range subscriber.Subscriptions {
			state.Subscribers[i].Subscriptions = append(state.Subscribers[i].Subscriptions, plan.Subscription{Topic: asked.Topic, Utility: asked.Utility})
		}
	}
	p, err := plan.Compute(state, plan.Options{})
	if err != nil {
		return 0, err
	}
	return p.Utility, nil
}

func withHeadroom(state plan.State, headroom plan.Headroom) plan.State {
	state.Links = slices.Clone(state.Links)
	for i := range state.Links {
		state.Links[i].Headroom = &headroom
	}
	return state
}

// Run predicts every pair of policies or, when events is above 0, simulates each and reports its progress.
func Run(ctx context.Context, state plan.State, options plan.Options, events uint64, progress io.Writer) (*Comparison, error) {
	bound, err := Bound(state)
	if err != nil {
		return nil, err
	}
	if len(state.Links) == 0 || bound == 0 {
		return nil, errors.New("there is nothing to compare: the file needs a link and a subscriber with subscriptions")
	}
	c := &Comparison{Bound: bound}
	for _, priority := range priorities {
		for _, drop := range drops {
			c.Rows = append(c.Rows, Row{Priority: priority, Drop: drop})
		}
	}
	if slices.ContainsFunc(state.Links, func(l plan.Link) bool { return !l.WithDefaults().Headroom.Auto }) {
		c.Rows = append(c.Rows, Row{Priority: plan.PriorityDeadline, Drop: plan.DropOptimized, Tuned: true})
	}
	for i := range c.Rows {
		row, variant := &c.Rows[i], state
		if row.Tuned {
			variant = withHeadroom(state, plan.Headroom{Auto: true})
		}
		variant.Policy.Priority, variant.Policy.Drop = row.Priority, row.Drop
		if events > 0 {
			fmt.Fprintf(progress, "[%d/%d] simulating %s\n", i+1, len(c.Rows), row.name())
			row.Plan, err = plan.Simulate(ctx, variant, options, events)
		} else {
			row.Plan, err = plan.Compute(variant, options)
		}
		if err := errors.Join(err, context.Cause(ctx)); err != nil {
			return nil, err
		}
		row.sumUp()
	}
	return c, nil
}

func (r *Row) sumUp() {
	var published, delivered, delay float64
	for _, out := range r.Subscriptions {
		published += out.Rate
		if rate := out.Rate * out.SuccessRate; rate > 0 && (out.Sample == nil || out.Sample.Events > 0) {
			delivered, delay = delivered+rate, delay+rate*report.Value(out.DelayMS)
		}
	}
	r.Success, r.DelayMS, r.Subscriptions = delivered/published, delay/delivered, nil
}

func (r *Row) name() string {
	if r.Tuned {
		return fmt.Sprintf("%s, %s, auto", r.Priority, r.Drop)
	}
	return fmt.Sprintf("%s, %s", r.Priority, r.Drop)
}

// Table has a row for each pair of policies. Utilities are shares of the maximum, and the load is the busiest link's.
func (c *Comparison) Table() *table.Table {
	t := table.New("priority", "drop", "headroom", "load", "utility", "of bound", "with late events", "delivered", "delay ms", "top class ms")
	for _, row := range c.Rows {
		link, headroom, top := row.busiest(), "file", math.NaN()
		if row.Tuned {
			headroom = "auto"
		}
		if len(link.Classes) > 0 {
			top = report.Value(link.Classes[0].DelayMS)
		}
		t.Add(row.Priority, row.Drop, headroom, table.Number(link.Load, 2),
			table.Percent(row.Utility/row.MaxUtility), table.Percent(row.Utility/c.Bound), table.Percent(row.DeliveredUtility/row.MaxUtility),
			table.Percent(row.Success), row.DelayMS, top)
	}
	return t
}

func (r *Row) busiest() plan.LinkPlan {
	busiest := r.Links[0]
	for _, link := range r.Links {
		if link.OfferedLoad > busiest.OfferedLoad {
			busiest = link
		}
	}
	return busiest
}

// Save writes compare.csv and compare.png into a folder.
func (c *Comparison) Save(folder string) error {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	utility := chart.Chart{Title: "On-time utility", XLabel: "priority policy", YLabel: "share of the full-link bound"}
	delay := chart.Chart{Title: "Mean delay (no bar: unbounded)", XLabel: "priority policy", YLabel: "ms"}
	for _, priority := range priorities {
		utility.Categories = append(utility.Categories, string(priority))
	}
	delay.Categories = utility.Categories
	last := c.Rows[len(c.Rows)-1]
	if last.Tuned {
		utility.Categories = append(slices.Clone(utility.Categories), "deadline,\nauto")
	}
	for d, drop := range drops {
		shares, delays := chart.Series{Name: "drop " + string(drop)}, chart.Series{Name: "drop " + string(drop)}
		for p := range priorities {
			row := c.Rows[p*len(drops)+d]
			shares.Y, delays.Y = append(shares.Y, row.Utility/c.Bound), append(delays.Y, row.DelayMS)
		}
		if last.Tuned && drop == last.Drop {
			shares.Y = append(shares.Y, last.Utility/c.Bound)
		}
		delay.LogY = delay.LogY || slices.ContainsFunc(delays.Y, func(ms float64) bool { return ms > 20*last.DelayMS })
		utility.Series, delay.Series = append(utility.Series, shares), append(delay.Series, delays)
	}

	classSuccess := chart.Chart{Title: "Delivered share by class, under greedy", XLabel: "class of the busiest link", YLabel: "share"}
	classDelay := chart.Chart{Title: "Mean delay by class, under greedy", XLabel: classSuccess.XLabel, YLabel: "ms", LogY: true}
	for _, row := range c.Rows {
		if row.Priority != plan.PriorityGreedy {
			continue
		}
		shares, delays := chart.Series{Name: "drop " + string(row.Drop)}, chart.Series{Name: "drop " + string(row.Drop)}
		for _, class := range row.busiest().Classes {
			shares.X, shares.Y, delays.Y = append(shares.X, float64(class.Priority)), append(shares.Y, class.SuccessRate), append(delays.Y, report.Value(class.DelayMS))
		}
		delays.X = shares.X
		classSuccess.Series, classDelay.Series = append(classSuccess.Series, shares), append(classDelay.Series, delays)
	}
	return errors.Join(
		c.Table().SaveCSV(filepath.Join(folder, "compare.csv")),
		chart.Save(filepath.Join(folder, "compare.png"), utility, delay, classSuccess, classDelay))
}
