package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/priodex/priodex/internal/cli/table"
	"github.com/priodex/priodex/internal/lab/chart"
	"github.com/priodex/priodex/internal/lab/smartspace"
)

type recoveryCommand struct {
	Strategies strategiesCommand `cmd:"" help:"Simulate every interval strategy under Poisson losses."`
	Population populationCommand `cmd:"" help:"Run sensors, reasoners and clients on lossy sockets, with and without checks."`
	Burst      burstCommand      `cmd:"" help:"Have every client lose the same events at once, with and without backoff."`
}

type recoveryFlags struct {
	Out  string `placeholder:"DIR" help:"Also write the table as CSV, and plots, into this folder."`
	Seed uint64 `default:"1" help:"Seed of the losses and the traffic."`
}

// report makes the folder first, so that a bad one does not waste a long run.
func (f recoveryFlags) report(name string, run func() (*table.Table, []chart.Chart, error)) error {
	if f.Out != "" {
		if err := os.MkdirAll(f.Out, 0o755); err != nil {
			return err
		}
	}
	rows, charts, err := run()
	if err != nil {
		return err
	}
	if err := rows.WriteText(os.Stdout); err != nil || f.Out == "" {
		return err
	}
	path := filepath.Join(f.Out, name)
	return errors.Join(rows.SaveCSV(path+".csv"), chart.Save(path+".png", charts...))
}

func (f recoveryFlags) trials(ctx context.Context, name string, trial smartspace.Trial, sizes []int, modes []smartspace.Mode) error {
	for _, clients := range sizes {
		if step := smartspace.ClientsPerReasoner; clients < step || clients > smartspace.MaxClients || clients%step != 0 {
			return fmt.Errorf("--clients is a multiple of %d up to %d, unlike %d", step, smartspace.MaxClients, clients)
		}
	}
	if trial.Duration < time.Second || trial.Duration > 10*time.Minute {
		return fmt.Errorf("--duration is from 1s to 10m, unlike %v", trial.Duration)
	}
	return f.report(name, func() (*table.Table, []chart.Chart, error) {
		var results []smartspace.Result
		trial.Seed = f.Seed
		for _, trial.Clients = range sizes {
			for _, trial.Mode = range modes {
				slog.Info("measuring", "trial", fmt.Sprintf("%d/%d", len(results)+1, len(sizes)*len(modes)),
					"clients", trial.Clients, "mode", trial.Mode.Name, "for", 2*trial.Duration)
				result, err := trial.Run(ctx)
				if err != nil {
					return nil, nil, err
				}
				results = append(results, result)
			}
		}
		rows, charts := smartspace.ReportTrials(results)
		return rows, charts, nil
	})
}

type strategiesCommand struct {
	Flags  recoveryFlags `embed:""`
	Checks int           `default:"200000" help:"Checks to simulate for each strategy."`
}

func (c *strategiesCommand) Run() error {
	const most = 10_000_000
	if c.Checks < 1 || c.Checks > most {
		return fmt.Errorf("--checks is from 1 to %d, unlike %d", most, c.Checks)
	}
	return c.Flags.report("strategies", func() (*table.Table, []chart.Chart, error) {
		rows, charts := smartspace.ReportStrategies(smartspace.CompareStrategies(c.Checks, c.Flags.Seed))
		return rows, charts, nil
	})
}

type populationCommand struct {
	Flags    recoveryFlags `embed:""`
	Clients  []int         `default:"1000" help:"Sizes to run. Each client comes with 10 sensors, and 10 clients with a reasoner."`
	Loss     float64       `default:"0.2" help:"Share of the clients' datagrams lost each way."`
	Duration time.Duration `default:"8s" help:"How long updates are counted. They have as long again to arrive."`
}

func (c *populationCommand) Run(ctx context.Context) error {
	if !(c.Loss >= 0 && c.Loss < 1) {
		return fmt.Errorf("--loss is a share from 0 to below 1, unlike %v", c.Loss)
	}
	return c.Flags.trials(ctx, "population", smartspace.Trial{Loss: c.Loss, Duration: c.Duration}, c.Clients, smartspace.Modes)
}

type burstCommand struct {
	Flags    recoveryFlags `embed:""`
	Clients  []int         `default:"1000" help:"Sizes to run."`
	Outage   time.Duration `default:"500ms" help:"How long every client loses everything."`
	Duration time.Duration `default:"4s" help:"How long updates are counted. They have as long again to arrive."`
}

func (c *burstCommand) Run(ctx context.Context) error {
	if c.Outage <= 0 || c.Outage > c.Duration {
		return fmt.Errorf("--outage is above 0 and at most --duration, unlike %v", c.Outage)
	}
	return c.Flags.trials(ctx, "burst", smartspace.Trial{Outage: c.Outage, Duration: c.Duration}, c.Clients, smartspace.AdaptiveModes)
}
