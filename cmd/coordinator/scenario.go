package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"

	"github.com/priodex/priodex/internal/cli/report"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/plan"
)

// scenarioFlags name a file to plan offline, and override its settings.
type scenarioFlags struct {
	File     string         `arg:"" help:"The scenario, YAML or JSON."`
	Flows    *int           `help:"Most flows for each subscriber; 0 plans each subscription alone." placeholder:"N"`
	Headroom *plan.Headroom `help:"Share of every link to keep free, or auto." placeholder:"SHARE"`
	Arrivals plan.Arrivals  `help:"How the copies of a publication reach a link: independent or batched." placeholder:"KIND"`
	Shedding string         `help:"random: exact shares, shed at random. ticket: shares rounded to 63 levels and shed evenly, as the service does." enum:"random,ticket" default:"random"`
	Seed     uint64         `help:"Seed for the random policy and the simulator." default:"1"`
}

type policyFlags struct {
	Priority plan.PriorityPolicy `help:"Priority policy: none, random, greedy, cluster or deadline." placeholder:"P"`
	Drop     plan.DropPolicy     `help:"Drop policy: none, flat, linear, exponential, optimized or adaptive (the gateway's scheduler)." placeholder:"D"`
}

func (f scenarioFlags) load(policy policyFlags) (plan.State, plan.Options, error) {
	options := plan.Options{Seed: f.Seed}
	if f.Shedding == "ticket" {
		options.Levels = gateway.Levels
	}
	given := plan.Policy{Priority: policy.Priority, Drop: policy.Drop, Arrivals: f.Arrivals, Flows: *cmp.Or(f.Flows, new(0))}
	probe := plan.Link{Name: "any", Bandwidth: 1, Headroom: f.Headroom}
	if err := cmp.Or(given.Validate(), probe.Validate()); err != nil {
		return plan.State{}, options, fmt.Errorf("--%w", config.FieldErrors(err)[0])
	}
	file, err := config.Load(f.File)
	if err != nil {
		return plan.State{}, options, err
	}
	state := file.State
	state.Policy.Priority, state.Policy.Drop = cmp.Or(given.Priority, state.Policy.Priority), cmp.Or(given.Drop, state.Policy.Drop)
	state.Policy.Arrivals, state.Policy.Flows = cmp.Or(given.Arrivals, state.Policy.Arrivals), *cmp.Or(f.Flows, &state.Policy.Flows)
	for i := range state.Links {
		state.Links[i].Headroom = cmp.Or(f.Headroom, state.Links[i].Headroom)
	}
	return state, options, nil
}

type planFormatFlags struct {
	Format string `help:"Output: table, json, or csv (the subscriptions)." enum:"table,json,csv" default:"table"`
	All    bool   `help:"List every subscription in the table, however many there are."`
}

func (f planFormatFlags) print(p *plan.Plan) error {
	switch f.Format {
	case "json":
		return printIndented(p)
	case "csv":
		for _, warning := range p.Warnings {
			slog.Warn(warning)
		}
		return report.Subscriptions(p).WriteCSV(os.Stdout)
	}
	return report.Text(os.Stdout, p, f.All)
}

func printIndented(document any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", " ")
	return encoder.Encode(document)
}
