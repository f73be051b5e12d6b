//go:build linux

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/sys/unix"

	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/mqttsn/gateway"
)

// topClass is how many of the subscribers are in class 0 when the gateway has classes.
const topClass = 10

// health is what a gateway process says of itself.
type health struct {
	// Resident and Peak are in megabytes.
	Resident, Peak float64
	Clients        int
	Overload       uint64
}

// reportHealth answers each line of standard input.
func reportHealth(g *gateway.Gateway) {
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		status, _ := os.ReadFile("/proc/self/status") // the figures are then 0
		megabytes := func(key string) (kibibytes float64) {
			_, rest, _ := strings.Cut(string(status), key)
			_, _ = fmt.Sscan(rest, &kibibytes)
			return kibibytes * 1024 / 1e6
		}
		stats := g.Stats()
		_ = json.NewEncoder(os.Stdout).Encode(health{megabytes("VmRSS:"), megabytes("VmHWM:"), stats.Clients, stats.Discards["overload"]})
	}
}

func twoClasses() (policy gateway.Policy) {
	for i := range maxSubscribers {
		client := netip.AddrPortFrom(netip.AddrFrom4(loopback), uint16(firstPort+i))
		policy.Flows = append(policy.Flows, gateway.Flow{Client: client, Treatment: gateway.Treatment{Class: min(i/topClass, 1), Keep: gateway.Levels}})
	}
	return policy
}

// watched is a gateway under load that can be asked for its health.
type watched struct {
	load
	questions io.Writer
	answers   *json.Decoder
}

func (w *watched) health() (h health, err error) {
	if _, err := fmt.Fprintln(w.questions); err != nil {
		return h, err
	}
	return h, w.answers.Decode(&h)
}

// watch starts a gateway with its subscribers and publisher, for as long as body runs.
func watch(ctx context.Context, subscribers int, classes bool, body func(*watched) error) error {
	return withBroker(ctx, func(string) error {
		r, err := newReceiver(subscribers)
		if err != nil {
			return err
		}
		defer r.close()
		p := &process{Cmd: exec.Command("/proc/self/exe", "gateway", fmt.Sprint("--classes=", classes))}
		p.Stderr = &p.stderr
		in, inErr := p.StdinPipe()
		out, outErr := p.StdoutPipe()
		if err := errors.Join(inErr, outErr, p.Start()); err != nil {
			return err
		}
		defer p.stop()
		if err := r.subscribe(); err != nil {
			return errors.Join(err, p.complaint())
		}
		source, err := dialPublisher(brokerAddress)
		if err != nil {
			return err
		}
		defer source.Close()
		return body(&watched{load{source: source, receiver: r}, in, json.NewDecoder(out)})
	})
}

type crowd struct {
	Clients       int `default:"10000" help:"How many clients connect."`
	Subscriptions int `default:"10" help:"Subscriptions of each: one that all share, and the rest among 1,000 topics."`
}

func (c *crowd) Run(ctx context.Context) error {
	if c.Clients < 1 || firstPort+c.Clients > 0xffff {
		return fmt.Errorf("--clients must be from 1 to %d", 0xffff-firstPort)
	}
	return watch(ctx, c.Clients, false, func(w *watched) error {
		for n := 1; n < c.Subscriptions; n++ {
			subscribe := func(i int) mqttsn.Packet {
				return mqttsn.Packet{Type: mqttsn.Subscribe, MessageID: uint16(n + 1), Topic: fmt.Sprint("building/sensor/", (i+n)%1000)}
			}
			if err := w.receiver.ask(subscribe, mqttsn.SubAck); err != nil {
				return err
			}
		}
		got, err := w.trial(ctx, 5*time.Second, func(elapsed time.Duration) int { return 1 + int(2*elapsed.Seconds()) })
		if err != nil {
			return err
		}
		h, err := w.health()
		fmt.Printf("%d clients with %d subscriptions each, %.0f deliveries/s, %.2f%% lost: %.0f MB resident at the peak\n",
			h.Clients, c.Subscriptions, got.rate, 100*got.loss, h.Peak)
		return err
	})
}

type overload struct {
	Multiples []float64     `default:"0.5,2,4,0.5" help:"The rates to offer in turn, as multiples of the highest."`
	Phase     time.Duration `default:"6s" help:"How long each is offered."`
}

func (o *overload) Run(ctx context.Context) error {
	const subscribers = 100
	return watch(ctx, subscribers, true, func(w *watched) error {
		best, err := w.highestRate(ctx, time.Second)
		if err != nil {
			return err
		}
		// Or else what the receiver cannot read would take the kernel's memory from the top class.
		for _, socket := range w.receiver.sockets[topClass:] {
			if err := unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 256<<10); err != nil {
				return err
			}
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
		defer table.Flush()
		fmt.Fprintln(table, "multiple\toffered/s\tclass 0 received\tclass 1 received\tshed by the gateway\tMB at a third\tMB at the end\t")
		for _, multiple := range o.Multiples {
			var samples [3]health
			sampled := make(chan error, 1)
			go func() {
				var errs [len(samples)]error
				for i, wait := range []time.Duration{0, o.Phase / 3, o.Phase * 2 / 3} {
					time.Sleep(wait)
					samples[i], errs[i] = w.health()
				}
				sampled <- errors.Join(errs[:]...)
			}()
			got, err := w.trial(ctx, o.Phase, w.steady(multiple*best.rate))
			if err = errors.Join(err, <-sampled); err != nil {
				return err
			}
			offered := got.rate / (1 - got.loss)
			rest := ((1-got.loss)*subscribers - got.topShare*topClass) / (subscribers - topClass)
			shed := float64(samples[2].Overload-samples[0].Overload) / (offered * o.Phase.Seconds())
			fmt.Fprintf(table, "%g\t%.0f\t%.2f%%\t%.2f%%\t%.2f%%\t%.0f\t%.0f\t\n",
				multiple, offered, 100*got.topShare, 100*rest, 100*shed, samples[1].Resident, samples[2].Resident)
		}
		return nil
	})
}
