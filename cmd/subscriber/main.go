// Command subscriber posts an intent, opens its flows, and prints the events.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/priodex/priodex/client"
	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/base/textfile"
	"github.com/priodex/priodex/internal/cli"
)

const maxTokenBytes = 1 << 16

type command struct {
	ID       string   `required:"" help:"The subscriber's name."`
	Topic    []string `sep:"none" placeholder:"FILTER=WEIGHT" help:"Subscribe. May be repeated, and followed by any of ,deadline=50ms ,min_success=0.9 ,qos=1 ,delivery=latest ,max_rate=2 ,kind=linear ,alpha=2 ,latest."`
	Scenario string   `placeholder:"FILE" help:"Also take the subscriptions that a scenario file lists for this id."`

	Format   string        `enum:"text,json" default:"text" help:"text, or json for one object a line."`
	Count    uint64        `placeholder:"N" help:"Stop after this many events."`
	Duration time.Duration `placeholder:"TIME" help:"Stop this long after subscribing."`

	Coordinator []string      `group:"Coordinator" placeholder:"URL" help:"Its URL (default http://127.0.0.1:8080). Several are tried in turn."`
	Token       string        `group:"Coordinator" env:"PRIODEX_TOKEN" help:"Bearer token."`
	TokenFile   string        `group:"Coordinator" placeholder:"FILE" help:"Read the token from a file instead."`
	CA          string        `group:"Coordinator" placeholder:"FILE" help:"PEM file of the authorities to trust."`
	Address     netip.Addr    `group:"Coordinator" placeholder:"IP" help:"Local address to receive at."`
	Link        string        `group:"Coordinator" placeholder:"NAME" help:"The subscriber's link, where its address does not decide it."`
	Flows       int           `group:"Coordinator" default:"7" help:"Most connections to open."`
	TTL         time.Duration `group:"Coordinator" default:"1m" help:"How long the intent outlives a subscriber that vanishes."`

	Active bool       `group:"Active checks" help:"Recover lost events."`
	Checks checkFlags `group:"Active checks" embed:""`
}

// checkFlags converts to client.Checks.
type checkFlags struct {
	Strategy   string        `help:"aimd (default), weighted, estimated, halving, random or constant."`
	Initial    time.Duration `name:"interval" placeholder:"3s" help:"First time between checks."`
	Min        time.Duration `name:"min-interval" placeholder:"250ms" help:"Shortest time between checks."`
	Max        time.Duration `name:"max-interval" placeholder:"10s" help:"Longest time between checks."`
	Alpha      float64       `placeholder:"2" help:"Divides the interval after a loss (weighted: 0.5, the weight of the past)."`
	Delta      time.Duration `placeholder:"500ms" help:"Added to the interval after no loss."`
	Tune       bool          `help:"Fit alpha and delta to the losses seen."`
	Congestion string        `placeholder:"TEST" help:"What makes a reply slow: announced (default), fixed or average."`
	Bound      time.Duration `placeholder:"200ms" help:"Bound of the fixed test."`
	Backoff    string        `placeholder:"START" help:"Where a backoff starts: announced (default), interval or history; or off."`
	BackoffMin time.Duration `name:"min-backoff" placeholder:"100ms" help:"Shortest backoff."`
	BackoffMax time.Duration `name:"max-backoff" placeholder:"4s" help:"Longest backoff."`
	Beta       float64       `placeholder:"2" help:"Multiplies the backoff while congestion lasts."`
}

func main() {
	// A closed pipe is then an error like any other, and the intent is still withdrawn.
	signal.Ignore(syscall.SIGPIPE)
	cli.Main("subscriber", "Says what topics are worth, and prints their events.", &command{})
}

func (c *command) Run(ctx context.Context) error {
	config, err := c.config()
	if err != nil {
		return err
	}
	subscriptions, err := c.subscriptions()
	if err != nil {
		return err
	}
	subscriber, err := client.Dial(ctx, config, subscriptions...)
	if err != nil {
		return err
	}
	logAssignment(subscriber.Assignment())
	if c.Duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.Duration)
		defer cancel()
	}
	// Closing ends the events, after those that have arrived.
	defer context.AfterFunc(ctx, func() { _ = subscriber.Close() })()
	err = c.print(subscriber.Events())
	if err := subscriber.Close(); err != nil {
		slog.Warn("the intent was left behind", "error", err)
	}
	logStats(subscriber.Stats(), c.Active)
	if errors.Is(err, syscall.EPIPE) {
		return nil
	}
	return err
}

func (c *command) config() (config client.Config, err error) {
	config = client.Config{ID: c.ID, Coordinators: c.Coordinator, Token: c.Token, Address: c.Address,
		Link: c.Link, Flows: c.Flows, TTL: c.TTL, OnGap: logGap}
	switch {
	case c.Duration < 0:
		return config, errors.New("--duration cannot be negative")
	case c.Active:
		config.Active = new(client.Checks(c.Checks))
	case c.Checks != checkFlags{}:
		return config, errors.New("the settings of active checks need --active")
	}
	if c.TokenFile != "" {
		token, err := textfile.Read(c.TokenFile, maxTokenBytes)
		if err != nil {
			return config, fmt.Errorf("--token-file: %w", err)
		}
		config.Token = string(token)
	}
	config.TLS, err = access.TLS{CA: c.CA}.Client()
	return config, err
}

func (c *command) print(events <-chan client.Event) error {
	out, format := bufio.NewWriter(os.Stdout), appendText
	if c.Format == "json" {
		format = appendJSON
	}
	var printed uint64
	for event := range events {
		_, err := out.Write(format(out.AvailableBuffer(), event))
		if err == nil && len(events) == 0 {
			err = out.Flush()
		}
		if printed++; err != nil || printed == c.Count {
			break
		}
	}
	return out.Flush() // repeats any earlier error
}
