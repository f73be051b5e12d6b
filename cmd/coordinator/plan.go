package main

import "github.com/priodex/priodex/plan"

type planCommand struct {
	Policy   policyFlags     `embed:""`
	Scenario scenarioFlags   `embed:""`
	Output   planFormatFlags `embed:""`
}

func (c planCommand) Run() error {
	state, options, err := c.Scenario.load(c.Policy)
	if err != nil {
		return err
	}
	p, err := plan.Compute(state, options)
	if err != nil {
		return err
	}
	return c.Output.print(p)
}
