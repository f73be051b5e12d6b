package main

import (
	"context"
	"fmt"
	"os"

	"github.com/priodex/priodex/internal/lab/compare"
)

type compareCommand struct {
	Scenario scenarioFlags `embed:""`
	Events   uint64        `help:"Simulate each pair of policies for this many events, in place of predicting it." placeholder:"N"`
	Format   string        `help:"Output: table or csv." enum:"table,csv" default:"table"`
	Out      string        `help:"Folder for compare.csv and compare.png." default:"results"`
}

func (c compareCommand) Run(ctx context.Context) error {
	state, options, err := c.Scenario.load(policyFlags{})
	if err != nil {
		return err
	}
	comparison, err := compare.Run(ctx, state, options, c.Events, os.Stderr)
	if err != nil {
		return err
	}
	write := comparison.Table().WriteText
	if c.Format == "csv" {
		write = comparison.Table().WriteCSV
	}
	if err := write(os.Stdout); err != nil {
		return err
	}
	if err := comparison.Save(c.Out); err != nil {
		return err
	}
	for _, warning := range comparison.Rows[len(comparison.Rows)-1].Warnings {
		fmt.Fprintln(os.Stderr, "warning for the last row:", warning)
	}
	fmt.Fprintln(os.Stderr, "wrote compare.csv and compare.png in", c.Out)
	return nil
}
