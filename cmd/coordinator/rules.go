package main

import (
	"bufio"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn"
)

type rulesCommand struct {
	File        string   `arg:"" help:"The configuration, YAML or JSON."`
	Only        string   `enum:"all,meters,groups,flows" default:"all" help:"Print only meters, groups or flows, to feed to ovs-ofctl."`
	GatewayPort []uint16 `placeholder:"PORT" help:"The ports that gateways send from (default: that of listen.mqttsn)."`
}

// loadForSwitches reads a file as if its enforcement mode were openflow.
func loadForSwitches(path string) (*config.File, error) {
	return config.Load(path, func(f *config.File) { f.Enforcement.Mode = config.ModeOpenFlow })
}

// switchTarget returns what a service that starts from a file would have its switches enforce.
func switchTarget(file *config.File, gatewayPorts []uint16) (sdn.Target, error) {
	state := file.State
	state.Policy, state.Links = file.LivePolicy(state.Policy), file.WithRecordOverhead(state.Links)
	p, err := plan.Compute(state, file.LiveOptions())
	if err != nil {
		return sdn.Target{}, err
	}
	if len(gatewayPorts) == 0 {
		gatewayPorts = []uint16{portOf(file.Listen.MQTTSN)}
	}
	broker := file.Listen.MQTT
	if file.Broker.URL != "" {
		broker = file.Listen.MQTTGateway
	}
	return file.SwitchTarget(state, p, gatewayPorts, broker), nil
}

func portOf(address string) uint16 {
	_, text, _ := net.SplitHostPort(address) // Load has checked it
	port, _ := strconv.ParseUint(text, 10, 16)
	return uint16(port)
}

func (c *rulesCommand) Run() error {
	file, err := loadForSwitches(c.File)
	if err != nil {
		return err
	}
	target, err := switchTarget(file, c.GatewayPort)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(file.Subscribers, func(s plan.Subscriber) bool { return !s.Address.IsValid() || len(s.Ports) == 0 }); i >= 0 {
		slog.Warn("subscribers with no address or no ports get their rules only from a running coordinator", "first", file.Subscribers[i].ID)
	}
	listings, err := sdn.List(file.Enforcement.Settings, target)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	for _, listing := range listings {
		section := func(kind string, lines []string) {
			if len(lines) > 0 && (c.Only == "all" || c.Only == kind) {
				fmt.Fprintf(out, "# %s of switch %s\n%s\n", kind, listing.DPID, strings.Join(lines, "\n"))
			}
		}
		section("meters", listing.Meters)
		section("groups", listing.Groups)
		section("flows", listing.Flows)
	}
	return out.Flush()
}
