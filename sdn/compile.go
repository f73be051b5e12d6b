package sdn

import (
	"fmt"
	"math"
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
	// links holds every link by name, and local those that start at this switch.
	links     []Link
	local     map[string]bool
	installed *ruleset
}

// compile returns what a switch should hold. A flow keeps the meter or group
// that it has in installed, so no flow's rule depends on any other flow.
func compile(settings Settings, target Target, id dpid, installed *ruleset) (*ruleset, error) {
	c := compiler{Settings: settings, links: target.Links, local: map[string]bool{}, installed: installed}
	used := false
	for _, link := range target.Links {
		linkID, err := link.dpid()
		c.local[link.Name] = err == nil && linkID == id
		used = used || c.local[link.Name]
	}
	if !used {
		return newRuleset(0), nil
	}
	c.ruleset = newRuleset(len(target.Flows))
	flows := make([]Flow, 0, len(target.Flows))
	var elsewhere []Flow
	for _, flow := range target.Flows {
		local, known := c.local[flow.Link]
		if !known || !flow.Client.IsValid() || flow.Client.Port() == 0 || flow.Class < 0 || !(flow.Share >= 0 && flow.Share <= 1) {
			return nil, fmt.Errorf("flow %+v needs a link of the target, an address and port, a class from 0 and a share from 0 to 1", flow)
		}
		if local {
			flows = append(flows, flow)
		} else {
			elsewhere = append(elsewhere, flow)
		}
	}
	if c.Drop == DropSelect {
		return c.ruleset, c.addSelectFlows(flows)
	}
	if err := c.addPipeline(target.GatewayPorts); err != nil {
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
	key := c.flowKey(flow.Client)
	c.add(openflow.Rule{RuleKey: key, Cookie: c.cookie(sliceOfClient(flow.Client)), Instructions: instructions})
}

// flowPlace is where the rule of each flow goes.
func (s Settings) flowPlace() (table uint8, priority uint16) {
	if s.Drop == DropSelect {
		return 0, s.Priority
	}
	return s.flowTable(), flowPriority
}

func (c *compiler) flowKey(client netip.AddrPort) openflow.RuleKey {
	table, priority := c.flowPlace()
	return openflow.RuleKey{Table: table, Priority: priority, Match: clientMatch(client)}
}

func clientMatch(client netip.AddrPort) openflow.Match {
	address := client.Addr().Unmap()
	return openflow.UDP(netip.PrefixFrom(address, address.BitLen()), 0, client.Port())
}

// allot gives each flow an id from the range at first: the one that its installed rule uses, else the lowest free.
func (c *compiler) allot(flows []Flow, first uint32) ([]uint32, error) {
	if uint64(len(flows)) > uint64(c.RangeSize) {
		return nil, fmt.Errorf("%d flows need an id each, and range_size is %d", len(flows), c.RangeSize)
	}
	ids, taken := make([]uint32, len(flows)), make(map[uint32]bool, len(flows))
	for i, flow := range flows {
		if id, ok := c.installed.rules[c.flowKey(flow.Client)].Instructions.Reference(); ok && id-first < c.RangeSize && !taken[id] {
			ids[i], taken[id] = id, true
		}
	}
	next := first
	for i := range ids {
		if ids[i] == 0 { // no range starts at 0
			for taken[next] {
				next++
			}
			ids[i], taken[next] = next, true
		}
	}
	return ids, nil
}

// totalWeight is what the weights of a select group add up to.
const totalWeight = 100

// addSelectFlows writes Listing 1 of the PrioDeX paper for each flow.
func (c *compiler) addSelectFlows(flows []Flow) error {
	ports := map[string]uint32{}
	for _, link := range c.links {
		if c.local[link.Name] {
			if link.Switch.Port == 0 {
				return fmt.Errorf("link %q needs switch.port, to which select groups send", link.Name)
			}
			ports[link.Name] = link.Switch.Port
		}
	}
	ids, err := c.allot(flows, c.FirstGroup)
	for i, id := range ids {
		flow, group := flows[i], openflow.Group{ID: id, Type: openflow.Select}
		weight := uint16(math.Round(flow.Share * totalWeight))
		if weight > 0 {
			group.Buckets = openflow.Bucket(weight, openflow.SetQueue(queueOf(flow.Class))+openflow.Output(ports[flow.Link]))
		}
		if weight < totalWeight {
			group.Buckets += openflow.Bucket(totalWeight-weight, "")
		}
		c.groups[id] = group
		c.addFlow(flow, openflow.Apply(openflow.ToGroup(id)))
	}
	return err
}

// addMeterFlows polices the flows that are to be shed. A flow that is kept whole
// gets no meter, since one at its mean rate would cut every burst.
func (c *compiler) addMeterFlows(flows []Flow) error {
	var shed []Flow
	for _, flow := range flows {
		if flow.Share < 1 {
			shed = append(shed, flow)
		} else {
			c.addFlow(flow, c.treat(flow.Class, tickets, true))
		}
	}
	ids, err := c.allot(shed, c.FirstMeter)
	for i, id := range ids {
		c.meters[id] = meterFor(id, shed[i])
		c.addFlow(shed[i], openflow.UseMeter(id)+c.treat(shed[i].Class, tickets, true))
	}
	return err
}

// meterFor rounds the rate down, in the unit that loses less by it. The least
// rate is 1, which a switch requires and which lets a quiet client connect.
func meterFor(id uint32, flow Flow) openflow.Meter {
	const (
		burstSeconds  = 0.1
		burstPackets  = 4
		largestPacket = 13 // kbit; a smaller burst would never let one through
	)
	unit, rate, burst := openflow.Kilobits, flow.BitRate/1000, float64(largestPacket)
	if flow.PacketRate > rate {
		unit, rate, burst = openflow.Packets, flow.PacketRate, burstPackets
	} else if flow.PacketRate > 0 {
		burst = max(burst, burstPackets*rate/flow.PacketRate)
	}
	whole := func(x float64) uint32 { return uint32(min(max(1, x*(1+1e-9)), math.MaxInt32)) }
	return openflow.Meter{ID: id, Unit: unit, Rate: whole(rate), Burst: whole(max(burst, rate*burstSeconds))}
}

// addDefaults covers the clients that no flow of this switch names. Those behind
// its links get their link's default class. The others keep their tickets, for
// the switch at which their link starts.
func (c *compiler) addDefaults(elsewhere []Flow) {
	var state plan.State
	var open []Link
	treatment := func(link Link) openflow.Instructions {
		if !c.local[link.Name] {
			return handBack
		}
		return c.treat(link.DefaultClass, tickets, c.Drop == DropMeter)
	}
	for _, link := range c.links {
		state.Links = append(state.Links, link.Link)
		if len(link.Subnets) == 0 {
			open = append(open, link)
		}
		for _, subnet := range link.Subnets {
			c.addFixed(c.flowTable(), subnetPriority+uint16(subnet.Bits()), openflow.UDP(subnet, 0, 0), treatment(link))
		}
	}
	rest := handBack
	if len(open) == 1 {
		rest = treatment(open[0])
	}
	c.addFixed(c.flowTable(), 0, "", rest)
	for _, flow := range elsewhere {
		if i, ok := state.LinkOf(plan.Subscriber{Address: flow.Client.Addr()}); ok && c.local[state.Links[i].Name] {
			c.addFixed(c.flowTable(), flowPriority-1, clientMatch(flow.Client), handBack)
		}
	}
}
