package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/cli/demo"
	"github.com/priodex/priodex/internal/cli/demo/ship"
)

type demoCommand struct {
	Serve    bool          `help:"Keep the fire and the ship running, each behind a dashboard, in place of the comparison."`
	HTTP     string        `help:"Address of the fire's dashboard with --serve (default: a free port)." default:"127.0.0.1:0" placeholder:"HOST:PORT"`
	Duration time.Duration `help:"Length of the comparison." default:"18s"`
}

func (c *demoCommand) Run(ctx context.Context) error {
	both, ctx := errgroup.WithContext(ctx)
	if c.Serve {
		both.Go(func() error { return demo.Serve(ctx, c.HTTP, os.Stdout) })
		both.Go(func() error { return ship.Serve(ctx, os.Stdout) })
		return both.Wait()
	}
	if c.Duration < time.Second {
		return errors.New("--duration must be at least 1s")
	}
	var voyage bytes.Buffer
	both.Go(func() error { return demo.Compare(ctx, c.Duration, os.Stdout, os.Stderr) })
	both.Go(func() error { return ship.Run(ctx, c.Duration, &voyage) })
	if err := both.Wait(); err != nil {
		return err
	}
	_, err := voyage.WriteTo(os.Stdout)
	return err
}
