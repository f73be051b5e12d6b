package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/plan"
)

type recordCommand struct {
	File     string        `arg:"" optional:"" help:"The trace to write, which must not exist yet. The default is standard output."`
	Topic    []string      `sep:"none" default:"#" placeholder:"FILTER" help:"Record these topics only. May be repeated."`
	Payloads bool          `help:"Write each payload too."`
	Count    uint64        `placeholder:"N" help:"Stop after this many events."`
	Duration plan.Duration `placeholder:"TIME" help:"Stop after this long. Otherwise stop with Ctrl-C."`

	Broker   string `default:"mqtt://127.0.0.1:1883" placeholder:"URL" help:"The MQTT broker (default mqtt://127.0.0.1:1883)."`
	Username string `help:"User name at the broker."`
	Password string `env:"PRIODEX_BROKER_PASSWORD" help:"Its password."`
	CA       string `placeholder:"FILE" help:"PEM file of the authorities to trust for mqtts://."`
	Cert     string `placeholder:"FILE" help:"PEM file of a client certificate."`
	Key      string `placeholder:"FILE" help:"PEM file of its key."`
}

func (c recordCommand) Run(ctx context.Context) (err error) {
	broker, err := c.reach(ctx)
	if err != nil {
		return err
	}
	out := os.Stdout
	if c.File != "" && c.File != "-" {
		if out, err = os.OpenFile(c.File, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s exists already; remove it or choose another name", c.File)
		} else if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, out.Close()) }()
	}
	progress := recordProgress{overwrites: isTerminal(os.Stderr) && !isTerminal(out)}
	total, err := load.Record(ctx, broker, load.Recording{
		Filters: c.Topic, Payloads: c.Payloads, Count: c.Count, Duration: time.Duration(c.Duration), Progress: progress.show,
	}, out)
	progress.finish(total)
	return err
}

// reach connects once, so that a wrong address or password fails at once and leaves no file.
func (c recordCommand) reach(ctx context.Context) (broker load.Broker, err error) {
	if c.Duration < 0 {
		return broker, errors.New("--duration cannot be negative")
	}
	for _, filter := range c.Topic {
		if err := topic.CheckFilter(filter); err != nil {
			return broker, fmt.Errorf("--topic %q: %w", filter, err)
		}
	}
	broker = load.Broker{URL: c.Broker, Username: c.Username, Password: c.Password}
	if broker.TLS, err = (access.TLS{CA: c.CA, Cert: c.Cert, Key: c.Key}).Client(); err != nil {
		return broker, err
	}
	trial, err := load.Dial(ctx, broker)
	if err == nil {
		trial.Close()
	}
	return broker, err
}

func isTerminal(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

// recordProgress keeps one line up to date on a terminal, and logs every ten seconds elsewhere.
type recordProgress struct {
	overwrites bool
	shown      int
}

func (p *recordProgress) show(r load.Recorded) {
	const logEvery = 10
	switch state := map[bool]string{false: "; waiting for the broker"}[r.Connected]; {
	case p.shown == 0:
		slog.Info("recording")
	case p.overwrites:
		fmt.Fprintf(os.Stderr, "\r%s%s\x1b[K", describeRecording(r), state)
	case p.shown == 1 || p.shown%logEvery == 0:
		slog.Info(describeRecording(r) + state)
	}
	p.shown++
}

func (p *recordProgress) finish(r load.Recorded) {
	if p.overwrites {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
	slog.Info("recorded " + describeRecording(r))
	if r.Events == 0 {
		slog.Warn("nothing was published, or the broker does not let this user read it")
	}
	if r.TooLarge > 0 {
		slog.Warn("some events were beyond the size limit, and are written as that size with no payload", "events", r.TooLarge, "limit", load.MaxSize)
	}
}

func describeRecording(r load.Recorded) string {
	topics := fmt.Sprint(r.Topics)
	if r.Topics == load.MaxCountedTopics {
		topics = "at least " + topics
	}
	rate := plan.Bandwidth(8 * float64(r.PayloadBytes) / max(r.Elapsed.Seconds(), 1))
	return fmt.Sprintf("%d events on %s topics in %v, %v of payload", r.Events, topics, r.Elapsed.Round(time.Second), rate)
}
