package sdn

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/priodex/priodex/sdn/internal/openflow"
)

// reconciler makes one connected switch equal a target. It belongs to one goroutine.
type reconciler struct {
	conn       *openflow.Conn
	settings   Settings
	abilities  abilities
	generation uint64
	renewal    time.Duration
	// report takes the counters of one cookie slice.
	report func(slice int, counters map[netip.AddrPort]Counter)

	// installed is nil when the switch has to be read again.
	installed *ruleset
	// target is what installed was compiled from.
	target Target
	fences []fence
	// survey is what was last found of other people's rules.
	survey survey
	// anyRegister lets the survey move us to another register.
	anyRegister bool
}

// reconcile sends what differs, and returns the number of changes.
func (r *reconciler) reconcile(target Target) (int, error) {
	remembered := r.installed != nil
	n, err := r.attempt(target)
	if isRefusal(err) && remembered {
		return r.attempt(target) // the switch may have changed since it was read
	}
	return n, err
}

func (r *reconciler) attempt(target Target) (int, error) {
	have, remembered := r.installed, r.installed != nil
	r.installed = nil
	if !remembered {
		var err error
		if have, err = r.read(); err != nil {
			return 0, err
		}
	}
	// Claim the switch first, so that the old leader is shut out even if our rules are refused.
	if r.claimDue() {
		if err := r.write(); err != nil {
			return 0, err
		}
	}
	clash := r.survey.clash(r.settings)
	if clash != nil && target.uses(dpid(r.abilities.DPID)) {
		// Our rules would break the site's forwarding, so they go.
		return 0, errors.Join(clash, r.change(diff(have, newRuleset(0))))
	}
	want, c, err := r.prepare(have, remembered, target)
	if err != nil {
		return 0, err
	}
	if err := r.change(c); err != nil {
		return 0, err
	}
	r.installed, r.target = want, target
	return c.count(), nil
}

// prepare returns what the switch should hold, and the changes that lead there. It may reuse have.
func (r *reconciler) prepare(have *ruleset, remembered bool, target Target) (*ruleset, *changes, error) {
	id := dpid(r.abilities.DPID)
	if remembered {
		if c, ok := shortcut(r.settings, r.target, target, id, have); ok {
			return have, c, nil
		}
	}
	want, err := compile(r.settings, target, id, have)
	if err == nil {
		err = r.abilities.check(r.settings, want)
	}
	if err == nil {
		err = r.checkTablesFree(have, want)
	}
	if err != nil {
		return nil, nil, err
	}
	return want, diff(have, want), nil
}

func (r *reconciler) change(c *changes) error {
	if c.count() == 0 {
		return nil
	}
	// No bundle can hold a meter, so meters are changed just after passing the fence.
	if len(c.meters) > 0 {
		if err := r.write(); err != nil {
			return err
		}
		if err := r.conn.Send(c.meters...); err != nil {
			return err
		}
	}
	if err := r.write(c.steps[:]...); err != nil {
		return err
	}
	return r.conn.Send(c.oldMeters...)
}

func (r *reconciler) send(steps [][]openflow.Message) error {
	if all := slices.Concat(steps...); r.abilities.bundles && len(all) > 0 {
		return r.conn.Commit(all...)
	}
	for _, step := range steps {
		if err := r.conn.Send(step...); err != nil {
			return err
		}
	}
	return nil
}

// checkTablesFree keeps us from moving into a table that somebody else uses.
func (r *reconciler) checkTablesFree(have, want *ruleset) error {
	lastResort := openflow.RuleKey{Table: r.settings.flowTable()}
	_, had := have.rules[lastResort]
	if _, wanted := want.rules[lastResort]; had || !wanted {
		return nil
	}
	for table := r.settings.flowTable(); table <= r.settings.classTable(); table++ {
		rules, err := r.conn.Rules(openflow.Filter{Table: table})
		if err != nil {
			return err
		}
		for _, rule := range rules {
			if rule.Cookie&ownerMask != r.settings.cookie(0) {
				return fmt.Errorf("table %d holds somebody else's rule (%v); choose another first_table", table, rule.Rule)
			}
		}
	}
	return nil
}

func (r *reconciler) read() (*ruleset, error) {
	have := newRuleset(0)
	for slice := range cookieSlices {
		rules, err := r.readSlice(slice)
		if err != nil {
			return nil, err
		}
		for _, rule := range rules {
			have.rules[rule.RuleKey] = rule
		}
	}
	return have, r.readGroupsAndMeters(have)
}

// readSlice returns our rules in one cookie slice, and takes note of fences and counters.
func (r *reconciler) readSlice(slice int) ([]openflow.Rule, error) {
	stats, err := r.conn.Rules(openflow.Filter{
		Table: openflow.AllTables, Cookie: r.settings.cookie(slice), CookieMask: ownerMask | (cookieSlices - 1),
	})
	if err != nil {
		return nil, err
	}
	if slice == 0 {
		r.fences = nil
	}
	now := time.Now()
	table, priority := r.settings.flowPlace()
	rules := make([]openflow.Rule, 0, len(stats))
	counters := make(map[netip.AddrPort]Counter, len(stats))
	for _, rule := range stats {
		if f, ok := r.settings.asFence(rule); ok && slice == 0 {
			r.fences = append(r.fences, f)
			continue
		}
		rules = append(rules, rule.Rule)
		if client := rule.Match.Destination(); rule.Table == table && rule.Priority == priority && client.IsValid() {
			counters[client] = Counter{Packets: rule.Packets, Bytes: rule.Bytes, Read: now}
		}
	}
	r.report(slice, counters)
	return rules, nil
}

func (r *reconciler) readGroupsAndMeters(into *ruleset) error {
	if r.abilities.indirectGroups > 0 || r.abilities.selectGroups > 0 {
		groups, err := r.conn.Groups()
		if err != nil {
			return err
		}
		for _, group := range groups {
			if group.ID-r.settings.FirstGroup < r.settings.RangeSize {
				into.groups[group.ID] = group
			}
		}
	}
	if r.abilities.maxMeter > 0 {
		meters, err := r.conn.Meters()
		if err != nil {
			return err
		}
		for _, meter := range meters {
			if meter.ID-r.settings.FirstMeter < r.settings.RangeSize {
				into.meters[meter.ID] = meter
			}
		}
	}
	return nil
}

// audit reports whether one cookie slice is as we left it. Slice 0 includes groups and meters.
func (r *reconciler) audit(slice int) (intact bool, err error) {
	rules, err := r.readSlice(slice)
	if err != nil {
		return false, err
	}
	expected := 0
	for _, rule := range r.installed.rules {
		if sliceOfCookie(rule.Cookie) == slice {
			expected++
		}
	}
	if len(rules) != expected || slices.ContainsFunc(rules, func(rule openflow.Rule) bool { return r.installed.rules[rule.RuleKey] != rule }) {
		return false, nil
	}
	if slice != 0 {
		return true, nil
	}
	found := newRuleset(0)
	err = r.readGroupsAndMeters(found)
	return maps.Equal(found.groups, r.installed.groups) && maps.Equal(found.meters, r.installed.meters), err
}
