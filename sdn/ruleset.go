package sdn

import (
	"cmp"
	"maps"
	"slices"

	"github.com/priodex/priodex/sdn/internal/openflow"
)

// ruleset is our part of a switch, either as it is or as it should be.
type ruleset struct {
	rules  map[openflow.RuleKey]openflow.Rule
	groups map[uint32]openflow.Group
	meters map[uint32]openflow.Meter
	// ambiguous says that a rule was added twice, so that the later one stands.
	ambiguous bool
}

func (r *ruleset) add(rule openflow.Rule) {
	before := len(r.rules)
	r.rules[rule.RuleKey] = rule
	r.ambiguous = r.ambiguous || len(r.rules) == before
}

func newRuleset(rules int) *ruleset {
	return &ruleset{
		rules:  make(map[openflow.RuleKey]openflow.Rule, rules),
		groups: map[uint32]openflow.Group{},
		meters: map[uint32]openflow.Meter{},
	}
}

// changes turn one ruleset into another. Made in the order of the fields,
// nothing ever refers to what is not there.
type changes struct {
	meters []openflow.Message
	// steps fit in one bundle. Without bundles, each step must end before the next begins.
	steps     [steps][]openflow.Message
	oldMeters []openflow.Message
}

const (
	setGroups = iota
	setInnerRules
	setEntryRules
	deleteEntryRules
	deleteInnerRules
	deleteGroups
	steps
)

func (c *changes) count() int {
	n := len(c.meters) + len(c.oldMeters)
	for _, step := range c.steps {
		n += len(step)
	}
	return n
}

func diff(have, want *ruleset) *changes {
	var c changes
	c.meters, c.oldMeters = diffByID(have.meters, want.meters, func(command openflow.Command, m openflow.Meter) openflow.Message {
		return openflow.MeterMod{Command: command, Meter: m}
	})
	c.steps[setGroups], c.steps[deleteGroups] = diffByID(have.groups, want.groups, func(command openflow.Command, g openflow.Group) openflow.Message {
		return openflow.GroupMod{Command: command, Group: g}
	})
	queue := func(command openflow.Command, rule openflow.Rule, entryStep, step int) {
		if rule.Table == 0 {
			step = entryStep
		}
		c.steps[step] = append(c.steps[step], openflow.RuleMod{Command: command, Rule: rule})
	}
	kept := 0
	for key, rule := range want.rules {
		old, ok := have.rules[key]
		if ok {
			kept++
		}
		if !ok || old != rule {
			queue(openflow.Add, rule, setEntryRules, setInnerRules)
		}
	}
	if kept == len(have.rules) {
		return &c
	}
	for key, rule := range have.rules {
		if _, ok := want.rules[key]; !ok {
			queue(openflow.Delete, rule, deleteEntryRules, deleteInnerRules)
		}
	}
	return &c
}

func diffByID[T comparable](have, want map[uint32]T, message func(openflow.Command, T) openflow.Message) (set, deleted []openflow.Message) {
	for id, entry := range want {
		if old, ok := have[id]; !ok {
			set = append(set, message(openflow.Add, entry))
		} else if old != entry {
			set = append(set, message(openflow.Modify, entry))
		}
	}
	for id, entry := range have {
		if _, ok := want[id]; !ok {
			deleted = append(deleted, message(openflow.Delete, entry))
		}
	}
	return set, deleted
}

// Listing is what one switch would hold, a line for each entry, in the syntax
// of ovs-ofctl's add-meter, add-group and add-flow.
type Listing struct {
	DPID                  string
	Meters, Groups, Flows []string
}

// List returns what a [Controller] would install in each empty switch of a target.
func List(settings Settings, target Target) ([]Listing, error) {
	if err := settings.Validate(); err != nil {
		return nil, err
	}
	ids, err := target.switches()
	if err != nil {
		return nil, err
	}
	var listings []Listing
	for _, id := range ids {
		set, err := compile(settings.WithDefaults(), target, id, newRuleset(0))
		if err != nil {
			return nil, err
		}
		listing := Listing{DPID: id.String()}
		for _, id := range slices.Sorted(maps.Keys(set.meters)) {
			listing.Meters = append(listing.Meters, set.meters[id].String())
		}
		for _, id := range slices.Sorted(maps.Keys(set.groups)) {
			listing.Groups = append(listing.Groups, set.groups[id].String())
		}
		for _, key := range slices.SortedFunc(maps.Keys(set.rules), compareKeys) {
			listing.Flows = append(listing.Flows, set.rules[key].String())
		}
		listings = append(listings, listing)
	}
	return listings, nil
}

func compareKeys(a, b openflow.RuleKey) int {
	return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Match, b.Match))
}
