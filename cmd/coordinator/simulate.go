package main

import (
	"context"

	"github.com/priodex/priodex/plan"
)

type simulateCommand struct {
	Policy   policyFlags     `embed:""`
	Scenario scenarioFlags   `embed:""`
	Events   uint64          `help:"Events to measure. A publication counts once for each subscription to it." default:"10000000"`
	Output   planFormatFlags `embed:""`
}

func (c simulateCommand) Run(ctx context.Context) error {
	state, options, err := c.Scenario.load(c.Policy)
	if err != nil {
		return err
	}
	p, err := plan.Simulate(ctx, state, options, c.Events)
	if err != nil {
		return err
	}
	return c.Output.print(p)
}
