package sdn

import (
	"maps"
	"reflect"
	"slices"
)

// shortcut returns the changes from one target to the next, and makes them in
// installed, by compiling only the flows that differ. It declines unless every
// flow's rule stands alone: there are no ids to allot, and no client is named twice.
func shortcut(settings Settings, last, next Target, id dpid, installed *ruleset) (c *changes, ok bool) {
	if settings.Drop != DropTicket || installed.ambiguous ||
		!slices.Equal(last.GatewayPorts, next.GatewayPorts) || !slices.Equal(last.BrokerPorts, next.BrokerPorts) ||
		!slices.EqualFunc(last.Links, next.Links, sameRules) {
		return nil, false
	}
	total := len(next.Flows)
	if last.Flows, next.Flows = differing(last.Flows, next.Flows); len(next.Flows) > total/2 {
		return nil, false
	}
	before, err := compile(settings, last, id, newRuleset(0))
	if err != nil {
		return nil, false
	}
	after, err := compile(settings, next, id, newRuleset(0))
	if err != nil || after.ambiguous {
		return nil, false
	}
	for key := range after.rules {
		_, replaces := before.rules[key]
		if _, taken := installed.rules[key]; taken && !replaces {
			return nil, false
		}
	}
	for key := range before.rules {
		delete(installed.rules, key)
	}
	maps.Copy(installed.rules, after.rules)
	return diff(before, after), true
}

func sameRules(a, b Link) bool {
	return a.Name == b.Name && a.Parent == b.Parent && a.DefaultClass == b.DefaultClass && a.Marked == b.Marked &&
		slices.Equal(a.Subnets, b.Subnets) && reflect.DeepEqual(a.Switch, b.Switch)
}

// differing leaves out the flows that two lists have in common, as far as
// their clients run in step from either end. A subscriber that comes or goes
// breaks the step in one place only.
func differing(last, next []Flow) (gone, come []Flow) {
	compare := func(a, b Flow) {
		if a != b {
			gone, come = append(gone, a), append(come, b)
		}
	}
	for len(last) > 0 && len(next) > 0 && last[0].Client == next[0].Client {
		compare(last[0], next[0])
		last, next = last[1:], next[1:]
	}
	for len(last) > 0 && len(next) > 0 && last[len(last)-1].Client == next[len(next)-1].Client {
		compare(last[len(last)-1], next[len(next)-1])
		last, next = last[:len(last)-1], next[:len(next)-1]
	}
	return append(gone, last...), append(come, next...)
}
