package sdn

import (
	"errors"
	"fmt"
	"strings"

	"github.com/priodex/priodex/sdn/internal/openflow"
)

// abilities are what a switch can do for us.
type abilities struct {
	openflow.Features
	description                  string
	bundles, registers           bool
	indirectGroups, selectGroups uint32
	maxMeter                     uint32
}

func isRefusal(err error) bool {
	_, ok := errors.AsType[*openflow.Refusal](err)
	return ok
}

// probe changes nothing. A refused question means that the switch lacks the ability.
func probe(conn *openflow.Conn, features openflow.Features, settings Settings) (abilities, error) {
	a := abilities{Features: features}
	var errs [6]error
	a.description, errs[0] = conn.Description()
	a.indirectGroups, errs[1] = conn.MaxGroups(openflow.Indirect)
	a.selectGroups, errs[2] = conn.MaxGroups(openflow.Select)
	a.maxMeter, errs[3] = conn.MaxMeter()
	errs[4] = conn.Commit()
	_, errs[5] = conn.Rules(openflow.Filter{
		Cookie: settings.cookie(0), CookieMask: ownerMask, Match: openflow.Register(*settings.Register, 0, 1<<seenShift),
	})
	a.bundles, a.registers = errs[4] == nil, errs[5] == nil
	for _, err := range errs {
		if err != nil && !isRefusal(err) {
			return a, err
		}
	}
	return a, nil
}

// check says why the switch cannot enforce a ruleset, or returns nil.
func (a abilities) check(s Settings, want *ruleset) error {
	if len(want.rules) == 0 {
		return nil
	}
	if s.Drop == DropSelect {
		if strings.Contains(a.description, "Open vSwitch") && !s.ForceSelect {
			return errors.New("stock Open vSwitch picks a select bucket by hashing the headers, so each flow would get " +
				"everything or nothing; use drop: ticket, or set force_select if this one is patched to pick for each packet")
		}
		if uint64(len(want.groups)) > uint64(a.selectGroups) {
			return fmt.Errorf("it has room for %d select groups, and the plan needs %d", a.selectGroups, len(want.groups))
		}
		return nil
	}
	switch {
	case !a.registers:
		return fmt.Errorf("drop: %s needs Open vSwitch's register %d, which it lacks; "+
			"only drop: select is plain OpenFlow", s.Drop, *s.Register)
	case s.classTable() >= a.Tables:
		return fmt.Errorf("it has %d tables, and ours would be %d to %d; lower first_table", a.Tables, s.flowTable(), s.classTable())
	case s.Drop == DropMeter && a.maxMeter == 0:
		return errors.New("it has no meters that drop; use drop: ticket")
	}
	for id := range want.meters {
		if id > a.maxMeter {
			return fmt.Errorf("its meter ids end at %d, and the plan needs id %d; lower first_meter", a.maxMeter, id)
		}
	}
	return nil
}
