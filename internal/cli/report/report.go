// Package report lays a plan out for people and for spreadsheets.
package report

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/priodex/priodex/internal/cli/table"
	"github.com/priodex/priodex/plan"
)

// screenful is the most subscriptions that Text lists unasked.
const screenful = 40

// Text writes a predicted or simulated plan: its subscriptions, when they are few or
// all is set, and then each link's classes, the utility and the warnings.
func Text(w io.Writer, p *plan.Plan, all bool) error {
	var out bytes.Buffer
	section := func(t *table.Table) {
		_ = t.WriteText(&out) // a buffer takes everything
		out.WriteByte('\n')
	}
	listed := all || len(p.Subscriptions) <= screenful
	if listed && len(p.Subscriptions) > 0 {
		section(Subscriptions(p))
	}
	for _, link := range p.Links {
		name := table.Printable(link.Name)
		if link.Parent != "" {
			name += ", inside " + table.Printable(link.Parent)
		}
		fmt.Fprintf(&out, "link %s: %v, offered load %.2f, load %.2f, headroom %g\n",
			name, plan.Bandwidth(link.Bandwidth), link.OfferedLoad, link.Load, link.Headroom)
		if len(link.Classes) > 0 {
			section(classes(link))
		}
	}
	if len(p.Stages) > 0 {
		stages := table.New("stage", "load")
		for _, stage := range p.Stages {
			stages.Add(stage.Name, stage.Load)
		}
		section(stages)
	}
	if p.MaxUtility == 0 {
		fmt.Fprintln(&out, "there are no subscriptions")
	} else {
		fmt.Fprintf(&out, "utility %.2f of %.2f (%.1f%%)", p.Utility, p.MaxUtility, 100*p.Utility/p.MaxUtility)
		if slices.ContainsFunc(p.Subscriptions, hasDeadline) {
			fmt.Fprintf(&out, ", or %.1f%% if late events counted", 100*p.DeliveredUtility/p.MaxUtility)
		}
		out.WriteByte('\n')
	}
	if !listed {
		fmt.Fprintf(&out, "--all lists the %d subscriptions, each with the reason for its class and rate\n", len(p.Subscriptions))
	}
	for _, warning := range p.Warnings {
		fmt.Fprintln(&out, "warning:", warning)
	}
	_, err := out.WriteTo(w)
	return err
}

func hasDeadline(out plan.Outcome) bool { return out.OnTimeRate != nil }

// Subscriptions has a row for each subscription.
func Subscriptions(p *plan.Plan) *table.Table {
	shape := layout{
		deadlines: slices.ContainsFunc(p.Subscriptions, hasDeadline),
		simulated: len(p.Subscriptions) > 0 && p.Subscriptions[0].Sample != nil,
	}
	columns := append([]string{"subscriber", "topic", "link", "flow", "class", "shed"}, shape.columns()...)
	extras := slices.DeleteFunc(slices.Clone(deliveryColumns), func(c deliveryColumn) bool {
		return !slices.ContainsFunc(p.Subscriptions, func(out plan.Outcome) bool { return c.of(out) != nil })
	})
	for _, c := range extras {
		columns = append(columns, c.name)
	}
	t := table.New(append(columns, "reason")...)
	for _, out := range p.Subscriptions {
		row := append([]any{out.Subscriber, out.Topic, out.Link, out.Flow, out.Priority, table.Percent(out.DropRate)},
			shape.cells(out.SuccessRate, out.OnTimeRate, out.DelayMS, out.Sample)...)
		for _, c := range extras {
			row = append(row, table.Optional(c.of(out), 3))
		}
		t.Add(append(row, out.Reason)...)
	}
	return t
}

// A deliveryColumn appears when some subscription has a value for it.
type deliveryColumn struct {
	name string
	of   func(plan.Outcome) *float64
}

var deliveryColumns = []deliveryColumn{
	{"stale ms", func(out plan.Outcome) *float64 { return out.StalenessMS }},
	{"model stale ms", func(out plan.Outcome) *float64 { return cmp.Or(out.Sample, new(plan.Sample)).PredictedStalenessMS }},
	{"backlog", func(out plan.Outcome) *float64 { return out.Backlog }},
	{"model backlog", func(out plan.Outcome) *float64 { return cmp.Or(out.Sample, new(plan.Sample)).PredictedBacklog }},
}

func classes(link plan.LinkPlan) *table.Table {
	var shape layout
	batched := false
	for _, class := range link.Classes {
		shape.deadlines, shape.simulated = shape.deadlines || class.OnTimeRate != nil, class.Sample != nil
		batched = batched || class.BatchedDelayMS != nil && class.Sample == nil
	}
	columns := append([]string{"class", "subscriptions", "offered", "load"}, shape.columns()...)
	if batched {
		columns = append(columns, "if batched")
	}
	t := table.New(columns...)
	for _, class := range link.Classes {
		row := append([]any{class.Priority, class.Subscriptions, class.OfferedLoad, class.Load},
			shape.cells(class.SuccessRate, class.OnTimeRate, class.DelayMS, class.Sample)...)
		if batched {
			row = append(row, table.Optional(class.BatchedDelayMS, 3))
		}
		t.Add(row...)
	}
	return t
}

// layout chooses the columns that classes and subscriptions have in common.
type layout struct{ deadlines, simulated bool }

func (l layout) columns() []string {
	return pick(l, "delivered", "model delivered", "on time", "model on time", "delay ms", "±95%", "model ms", "p50 ms", "p99 ms")
}

func (l layout) cells(success float64, onTime, delay *float64, sample *plan.Sample) []any {
	if sample == nil {
		sample = new(plan.Sample)
	}
	ms := func(value *float64) table.Cell { return table.Optional(value, 3) }
	return pick[any](l, table.Percent(success), table.Percent(sample.PredictedSuccessRate),
		table.Percent(Value(onTime)), table.Percent(Value(sample.PredictedOnTimeRate)),
		ms(delay), ms(sample.DelayErrorMS), ms(sample.PredictedDelayMS), ms(sample.P50MS), ms(sample.P99MS))
}

// pick keeps those of the nine common columns that apply.
func pick[T any](l layout, all ...T) (kept []T) {
	for i, applies := range [...]bool{true, l.simulated, l.deadlines, l.deadlines && l.simulated, true, l.simulated, l.simulated, l.simulated, l.simulated} {
		if applies {
			kept = append(kept, all[i])
		}
	}
	return kept
}

// Value turns a plan's missing number into NaN, which tables and charts leave out.
func Value(optional *float64) float64 {
	if optional == nil {
		return math.NaN()
	}
	return *optional
}
