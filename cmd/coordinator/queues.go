package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"text/tabwriter"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

type queuesCommand struct {
	Set    queuesSetCommand    `cmd:"" help:"Give an interface a shaper and a queue for each class, or change them in place."`
	Show   queuesShowCommand   `cmd:"" help:"Print an interface's queues and their counters."`
	Remove queuesRemoveCommand `cmd:"" help:"Give an interface its default queue back."`
}

type queuesSetCommand struct {
	Interface  string `arg:"" help:"The narrow interface."`
	Bandwidth  string `required:"" placeholder:"RATE" help:"The link's rate, such as 320kbit."`
	Priorities int    `default:"7" help:"The number of classes that share the buffer."`
	Buffer     int    `default:"2000" help:"The packets that may wait, in all classes together."`
}

func (c *queuesSetCommand) Run() error {
	bandwidth, err := plan.ParseBandwidth(c.Bandwidth)
	if err != nil {
		return fmt.Errorf("--bandwidth: %w", err)
	}
	if c.Priorities < 1 || c.Buffer < 1 {
		return errors.New("--priorities and --buffer must be at least 1")
	}
	if err := queues.Set(c.Interface, plan.Link{Bandwidth: bandwidth, Priorities: c.Priorities, Buffer: c.Buffer}); err != nil {
		return err
	}
	return (&queuesShowCommand{Interface: c.Interface}).Run()
}

type queuesShowCommand struct {
	Interface string `arg:"" help:"The narrow interface."`
	Format    string `enum:"table,json" default:"table" help:"table or json."`
}

func (c *queuesShowCommand) Run() error {
	status, err := queues.Show(c.Interface)
	if err != nil {
		return err
	}
	if status.Warning != "" {
		slog.Warn(status.Warning, "interface", c.Interface)
	}
	if c.Format == "json" {
		return json.NewEncoder(os.Stdout).Encode(status)
	}
	fmt.Printf("%s is shaped to %v\n", c.Interface, status.Bandwidth)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "class\tDSCP\tlimit\twaiting\tpackets\tbytes\tdrops\t")
	for _, q := range status.Queues {
		class := strconv.Itoa(q.Class)
		if q.Class == queues.Other {
			class = "other"
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t\n", class, q.DSCP, q.Limit, q.Waiting, q.Packets, q.Bytes, q.Drops)
	}
	return table.Flush()
}

type queuesRemoveCommand struct {
	Interface string `arg:"" help:"The narrow interface."`
}

func (c *queuesRemoveCommand) Run() error { return queues.Remove(c.Interface) }
