package main

import (
	"context"
	"os"

	"github.com/priodex/priodex/internal/lab/figures"
)

type figuresCommand struct {
	Out    string `help:"Folder for the plots and their CSV files." default:"results"`
	Events uint64 `help:"Events in each of the 12 simulations." default:"30000000"`
	Seed   uint64 `help:"Seed for the workloads and the simulator." default:"1"`
}

func (c figuresCommand) Run(ctx context.Context) error {
	return figures.Settings{Events: c.Events, Seed: c.Seed, Progress: os.Stderr}.Draw(ctx, c.Out)
}
