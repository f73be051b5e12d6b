package sdn

import (
	"fmt"
	"net/netip"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/internal/openflow"
)

// The lowest bits of a cookie put the rule in one of a few slices, so that the
// audit can read the switch a piece at a time. Fixed rules are in slice 0.
const (
	cookieSlices = 16
	ownerMask    = 0xffffffff << 32
)

func (s Settings) cookie(slice int) uint64 { return uint64(s.Cookie)<<32 | uint64(slice) }

func sliceOfCookie(cookie uint64) int { return int(cookie % cookieSlices) }

func sliceOfClient(client netip.AddrPort) int {
	sum := int(client.Port())
	for _, b := range client.Addr().As16() {
		sum += int(b)
	}
	return sum % cookieSlices
}

// compiler builds the ruleset of one switch.
type compiler struct {
	Settings
	*ruleset
	target    Target
	links     map[string]placedLink
	installed *ruleset
}

// placedLink is a link as one switch sees it. With no port, it starts elsewhere.
type placedLink struct {
	*Link
	port *plan.SwitchPort
}

// compile returns what a switch should hold. A flow keeps the meter or group
// that it has in installed, so no flow's rule depends on any other flow.
func compile(settings Settings, target Target, id dpid, installed *ruleset) (*ruleset, error) {
	c := compiler{Settings: settings, target: target, links: map[string]placedLink{}, installed: installed}
	used := false
	for i, link := range target.Links {
		c.links[link.Name] = placedLink{&target.Links[i], target.portAt(link, id)}
		used = used || c.links[link.Name].port != nil
	}
	if !used {
		return newRuleset(0), nil
	}
	c.ruleset = newRuleset(len(target.Flows))
	flows := make([]Flow, 0, len(target.Flows))
	var elsewhere []Flow
	for _, flow := range target.Flows {
		link, known := c.links[flow.Link]
		if !known || !flow.Client.IsValid() || flow.Client.Port() == 0 || flow.Class < 0 || !(flow.Share >= 0 && flow.Share <= 1) {
			return nil, fmt.Errorf("flow %+v needs a link of the target, an address and port, a class from 0 and a share from 0 to 1", flow)
		}
		if link.port != nil {
			flows = append(flows, flow)
		} else {
			elsewhere = append(elsewhere, flow)
		}
	}
	if c.Drop == DropSelect {
		return c.ruleset, c.addSelectFlows(flows)
	}
	if err := c.addPipeline(); err != nil {
		return nil, err
	}
	c.addDefaults(elsewhere)
	if c.Drop == DropMeter {
		return c.ruleset, c.addMeterFlows(flows)
	}
	c.addTicketFlows(flows)
	return c.ruleset, nil
}

func (c *compiler) addFixed(table uint8, priority uint16, match openflow.Match, instructions openflow.Instructions) {
	key := openflow.RuleKey{Table: table, Priority: priority, Match: match}
	c.add(openflow.Rule{RuleKey: key, Cookie: c.cookie(0), Instructions: instructions})
}

func (c *compiler) addFlow(flow Flow, instructions openflow.Instructions) {
	key := c.flowKey(flow)
	c.add(openflow.Rule{RuleKey: key, Cookie: c.cookie(sliceOfClient(flow.Client)), Instructions: instructions})
}

// flowPlace is where the rule of each flow goes.
func (s Settings) flowPlace() (table uint8, priority uint16) {
	if s.Drop == DropSelect {
		return 0, s.Priority
	}
	return s.flowTable(), flowPriority
}

func (c *compiler) flowKey(flow Flow) openflow.RuleKey {
	table, priority := c.flowPlace()
	return openflow.RuleKey{Table: table, Priority: priority, Match: flow.match()}
}

func (f Flow) match() openflow.Match {
	address := f.Client.Addr().Unmap()
	host := netip.PrefixFrom(address, address.BitLen())
	if f.Stream {
		return openflow.TCP(host, 0, f.Client.Port())
	}
	return openflow.UDP(host, 0, f.Client.Port())
}

// addDefaults covers the clients that no flow of this switch names. Those behind
// its links get their link's default class. The others keep their marks, for
// the switch at which their link starts.
func (c *compiler) addDefaults(elsewhere []Flow) {
	var state plan.State
	var open []Link
	treatment := func(link Link) openflow.Instructions {
		if c.links[link.Name].port == nil {
			return handBack
		}
		return c.treat(c.treatmentOf(Flow{Link: link.Name, Class: link.DefaultClass, Share: 1}))
	}
	for _, link := range c.target.Links {
		state.Links = append(state.Links, link.Link)
		if len(link.Subnets) == 0 && !c.target.isParent(link) {
			open = append(open, link)
		}
		for _, subnet := range link.Subnets {
			c.addFixed(c.flowTable(), subnetPriority+uint16(subnet.Bits()), openflow.IP(subnet), treatment(link))
		}
	}
	rest := handBack
	if len(open) == 1 {
		rest = treatment(open[0])
	}
	c.addFixed(c.flowTable(), 0, "", rest)
	for _, flow := range elsewhere {
		if i, ok := state.LinkOf(plan.Subscriber{Address: flow.Client.Addr()}); ok && c.links[state.Links[i].Name].port != nil {
			c.addFixed(c.flowTable(), flowPriority-1, flow.match(), handBack)
		}
	}
}
