// Package score judges what a subscriber behind a narrow link received of a
// trace, and generates traces. It does no timing of its own, so it serves
// simulated and real runs alike.
package score

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/cli/load"
)

// Rule says what the topics under a filter are worth. A zero deadline is none.
type Rule struct {
	Filter   string
	Weight   float64
	Deadline time.Duration
}

// Trace is traffic in order of time, and what it is worth. The first rule that
// matches a topic wins, and the last must match every topic.
type Trace struct {
	Name   string
	Events []load.Event
	Rules  []Rule
}

// ShipRules value an NMEA 2000 bus by the priority in its topics, n2k/PRIORITY/PGN/SOURCE.
func ShipRules() []Rule {
	return []Rule{{"n2k/2/#", 10, 500 * time.Millisecond}, {"n2k/3/#", 4, time.Second}, {"#", 1, 2 * time.Second}}
}

var (
	droneAlarms   = []string{"event", "vehicle_command", "vehicle_command_ack", "vehicle_status", "failsafe_flags", "battery_status"}
	dronePosition = []string{"vehicle_attitude", "vehicle_global_position", "vehicle_gps_position"}
)

// DroneRules value a PX4 log, whose topics are px4/NAME/INSTANCE.
func DroneRules() (rules []Rule) {
	for _, name := range droneAlarms {
		rules = append(rules, Rule{"px4/" + name + "/#", 50, 250 * time.Millisecond})
	}
	for _, name := range dronePosition {
		rules = append(rules, Rule{"px4/" + name + "/#", 10, 500 * time.Millisecond})
	}
	return append(rules, Rule{"#", 1, 2 * time.Second})
}

// Open returns 40 s from a generator (ship, drone, poisson or meters), or else
// reads the file of that name. A file of n2k/ topics gets [ShipRules], one of
// px4/ topics [DroneRules], and in any other every topic has weight 1 and 2 s.
func Open(name string) (Trace, error) {
	if generate, ok := Generators[name]; ok {
		return generate(1, 40*time.Second), nil
	}
	text, err := os.ReadFile(name)
	if err != nil {
		return Trace{}, fmt.Errorf("not ship, drone, poisson or meters, and no file: %w", err)
	}
	source, err := load.ParseTrace(text)
	if err != nil {
		return Trace{}, fmt.Errorf("%s: %w", name, err)
	}
	trace := Trace{Name: name, Events: slices.Collect(source), Rules: []Rule{{"#", 1, 2 * time.Second}}}
	for i, event := range trace.Events {
		trace.Events[i].Size = max(event.Size, len(event.Payload))
	}
	switch root, _, _ := strings.Cut(trace.Events[0].Topic, "/"); root {
	case "n2k":
		trace.Rules = ShipRules()
	case "px4":
		trace.Rules = DroneRules()
	}
	return trace, nil
}

// Duration is the time from the start to the last event.
func (t Trace) Duration() time.Duration { return t.Events[len(t.Events)-1].At }

// RuleOf returns the index of a topic's rule.
func (t Trace) RuleOf(name string) int {
	return slices.IndexFunc(t.Rules, func(r Rule) bool { return topic.Covers(r.Filter, name) })
}

// Lengthened returns the trace with a path's delay added to each deadline.
func (t Trace) Lengthened(by time.Duration) Trace {
	t.Rules = slices.Clone(t.Rules)
	for i, rule := range t.Rules {
		if rule.Deadline > 0 {
			t.Rules[i].Deadline += by
		}
	}
	return t
}

// RulesYAML writes the rules as a list for a configuration file, on one line.
// An empty delivery is left out.
func (t Trace) RulesYAML(delivery string) string {
	items := make([]string, len(t.Rules))
	for i, rule := range t.Rules {
		items[i] = fmt.Sprintf("{topic: %q, utility: {weight: %g}", rule.Filter, rule.Weight)
		if rule.Deadline > 0 {
			items[i] += ", deadline: " + rule.Deadline.String()
		}
		if delivery != "" {
			items[i] += ", delivery: " + delivery
		}
		items[i] += "}"
	}
	return "[" + strings.Join(items, ", ") + "]"
}
