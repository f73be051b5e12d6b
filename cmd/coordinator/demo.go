package main

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/priodex/priodex/internal/cli/demo"
)

type demoCommand struct {
	Serve    bool          `help:"Keep the fire running behind the dashboard, in place of the comparison."`
	HTTP     string        `help:"Address of the dashboard with --serve (default: a free port)." default:"127.0.0.1:0" placeholder:"HOST:PORT"`
	Duration time.Duration `help:"Length of the comparison." default:"18s"`
}

func (c *demoCommand) Run(ctx context.Context) error {
	if c.Serve {
		return demo.Serve(ctx, c.HTTP, os.Stdout)
	}
	if c.Duration < time.Second {
		return errors.New("--duration must be at least 1s")
	}
	return demo.Compare(ctx, c.Duration, os.Stdout, os.Stderr)
}
