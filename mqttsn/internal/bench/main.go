//go:build linux

// Command bench measures how fast gateways take 100-byte events from one MQTT
// publisher, through one broker, to MQTT-SN subscribers on loopback.
//
// It runs in a network namespace of its own, since the Paho gateway listens on
// every address and advertises itself.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/priodex/priodex/internal/cli"
)

type commands struct {
	Measure  measure      `cmd:"" default:"withargs" help:"Measure the gateways."`
	Crowd    crowd        `cmd:"" help:"Measure this gateway's memory with many clients."`
	Overload overload     `cmd:"" help:"Offer this gateway more than it can send, with a tenth of the subscribers in the top class."`
	Gateway  serveGateway `cmd:"" hidden:""`
}

type measure struct {
	Subjects    []string      `default:"priodex,paced,adaptive,embedded,baseline,paho,bare" enum:"priodex,paced,adaptive,embedded,baseline,paho,bare" help:"What to measure: this gateway, the same paced in classes, the same adaptive, that with the embedded broker in place of Mosquitto, another build, the Paho gateway, a sendmmsg loop."`
	Baseline    string        `type:"existingfile" placeholder:"FILE" help:"This program as built from another checkout, whose gateway is measured with its pacer on. Without it, baseline is left out."`
	Subscribers []int         `default:"1,10,100" help:"Numbers of subscribers."`
	Paho        string        `env:"PRIODEX_PAHO_GATEWAY" type:"existingfile" placeholder:"FILE" help:"The Paho gateway's MQTT-SNGateway, built for UDP. Without it, paho is left out."`
	Trial       time.Duration `default:"1s" help:"How long each rate is offered."`
	Light       time.Duration `default:"2s" help:"How long delay is measured at light load; 0 leaves it out."`
	Profile     string        `placeholder:"FILE" help:"Write the CPU profile of this gateway's last run."`
}

func main() { cli.Main("bench", "Measures MQTT-SN gateways side by side.", &commands{}) }

func (m *measure) Run(ctx context.Context) error {
	if m.Trial < 10*time.Millisecond || slices.Min(m.Subscribers) < 1 || slices.Max(m.Subscribers) > maxSubscribers {
		return fmt.Errorf("--trial must be at least 10ms, and --subscribers from 1 to %d", maxSubscribers)
	}
	return withBroker(ctx, func(dir string) error { return m.measureAll(ctx, dir) })
}

// withBroker runs body in new namespaces, with Mosquitto and a temporary folder.
func withBroker(ctx context.Context, body func(dir string) error) error {
	if inside, err := isolate(ctx); !inside || err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	broker, err := startMosquitto(dir)
	if err != nil {
		return err
	}
	defer broker.stop()
	return body(dir)
}

func (m *measure) measureAll(ctx context.Context, dir string) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	defer table.Flush()
	fmt.Fprintln(table, "subscribers\tsubject\tdeliveries/s\tlost\tp50\tp99\t")
	for _, subscribers := range m.Subscribers {
		for _, subject := range m.Subjects {
			if subject == "paho" && m.Paho == "" || subject == "baseline" && m.Baseline == "" {
				continue
			}
			slog.Info("measuring", "subject", subject, "subscribers", subscribers)
			best, delays, err := m.measureOne(ctx, dir, subject, subscribers)
			if err != nil {
				return fmt.Errorf("%s with %d subscribers: %w", subject, subscribers, err)
			}
			fmt.Fprintf(table, "%d\t%s\t%.0f\t%.2f%%\t%s\t%s\t\n", subscribers, subject, best.rate, 100*best.loss, quantile(delays, 0.5), quantile(delays, 0.99))
		}
	}
	return nil
}

func (m *measure) measureOne(ctx context.Context, dir, subject string, subscribers int) (best outcome, delays []time.Duration, err error) {
	r, err := newReceiver(subscribers)
	if err != nil {
		return best, nil, err
	}
	defer r.close()
	var source source
	if subject == "bare" {
		source, err = newBareLoop(r)
	} else {
		var gateway *process
		if gateway, err = m.startGateway(dir, subject, subscribers); err != nil {
			return best, nil, err
		}
		defer gateway.stop()
		if err := r.subscribe(); err != nil {
			return best, nil, errors.Join(err, gateway.complaint())
		}
		source, err = dialPublisher(brokerOf(subject))
	}
	if err != nil {
		return best, nil, err
	}
	defer source.Close()
	l := &load{source: source, receiver: r}
	if m.Light > 0 {
		if delays, err = l.delays(ctx, m.Light); err != nil {
			return best, nil, err
		}
	}
	best, err = l.highestRate(ctx, m.Trial)
	return best, delays, err
}

func quantile(sorted []time.Duration, q float64) string {
	if len(sorted) == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f ms", sorted[int(q*float64(len(sorted)-1))].Seconds()*1e3)
}
