package sdn

import (
	"errors"
	"math"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/internal/base/dscp"
	"github.com/priodex/priodex/sdn/internal/openflow"
)

// In ticket and meter mode, a gateway's packet takes this path:
//
//	table 0        marks it as seen, and copies its ticket into the register
//	flow table     loads its flow's keep level and class
//	compare table  drops it if ticket > keep level (ticket mode only)
//	class table    picks the class's group
//	group          sets queue and DSCP, and goes back to table 0, where the site forwards
func (s Settings) flowTable() uint8    { return s.FirstTable }
func (s Settings) compareTable() uint8 { return s.FirstTable + 1 }
func (s Settings) classTable() uint8   { return s.FirstTable + 2 }

// The bits of the register.
const (
	ticketBits = 6
	tickets    = 1<<ticketBits - 1 // also the mask of the ticket
	keepShift  = 6
	classShift = 12
	classMask  = 7 << classShift
	inClassBit = 1 << 15 // ticket 0 does not mean a control packet
	seenShift  = 16
)

// Priorities within our own tables.
const (
	subnetPriority  = 1 // plus the prefix length
	flowPriority    = 200
	fencePriority   = 1
	comparePriority = 2 // above the fence, so that no packet ever meets that
)

var (
	families = [...]netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	handBack = openflow.Apply(openflow.Resubmit(0))
)

func queueOf(class int) uint32 { return uint32(min(max(class, 0), dscp.Classes-1)) }

func (c *compiler) addPipeline(gatewayPorts []uint16) error {
	if len(gatewayPorts) == 0 || slices.Contains(gatewayPorts, 0) {
		return errors.New("the target needs the ports from which gateways send")
	}
	register := *c.Register
	enter := openflow.Load(register, seenShift, 1, 1)
	if c.Drop == DropTicket {
		enter += openflow.CopyDSCP(register)
		c.addComparison()
	}
	for _, family := range families {
		for _, port := range gatewayPorts {
			c.addFixed(0, c.Priority, openflow.UDP(family, port, 0)+openflow.Register(register, 0, 1<<seenShift),
				openflow.Apply(enter)+openflow.GotoTable(c.flowTable()))
		}
	}
	for class := range dscp.Classes {
		c.addClass(uint32(class), 1, openflow.Register(register, uint32(class)<<classShift, classMask),
			openflow.SetDSCP(dscp.OfClass(class))+openflow.SetQueue(queueOf(class)))
	}
	if c.Drop == DropTicket {
		c.addClass(uint32(dscp.Classes), 2, openflow.Register(register, 0, inClassBit|tickets), openflow.SetDSCP(dscp.Control))
	}
	return nil
}

// addComparison lets the highest bit in which ticket and keep level differ decide.
func (c *compiler) addComparison() {
	pass := openflow.GotoTable(c.classTable())
	c.addFixed(c.compareTable(), comparePriority, "", pass)
	for bit := range uint16(ticketBits) {
		ticket, keep := uint32(1)<<bit, uint32(1)<<(bit+keepShift)
		c.addFixed(c.compareTable(), comparePriority+1+bit, openflow.Register(*c.Register, ticket, ticket|keep), "")
		c.addFixed(c.compareTable(), comparePriority+1+bit, openflow.Register(*c.Register, keep, ticket|keep), pass)
	}
}

func (c *compiler) addClass(index uint32, priority uint16, match openflow.Match, mark openflow.Actions) {
	id := c.FirstGroup + index
	c.groups[id] = openflow.Group{ID: id, Type: openflow.Indirect, Buckets: openflow.Bucket(0, mark+openflow.Resubmit(0))}
	// The rule marks too. A bucket's changes are undone when it ends, and a site
	// that forwards with write_actions sends the packet only after that.
	for _, family := range families {
		c.addFixed(c.classTable(), priority, openflow.UDP(family, 0, 0)+match, openflow.Apply(mark+openflow.ToGroup(id)))
	}
}

// treat returns the instructions of a rule in the flow table.
func (c *compiler) treat(class, keep int, inClass bool) openflow.Instructions {
	value := uint32(keep)<<keepShift | queueOf(class)<<classShift
	if inClass {
		value |= inClassBit
	}
	next := c.classTable()
	if c.Drop == DropTicket {
		next = c.compareTable()
	}
	return openflow.Apply(openflow.Load(*c.Register, keepShift, seenShift-keepShift, value>>keepShift)) + openflow.GotoTable(next)
}

func (c *compiler) addTicketFlows(flows []Flow) {
	type treatment struct {
		class, keep int
		reliable    bool
	}
	built := map[treatment]openflow.Instructions{} // many flows share few
	for _, flow := range flows {
		t := treatment{flow.Class, int(math.Round(flow.Share * tickets)), flow.Reliable}
		instructions, ok := built[t]
		if !ok {
			instructions = c.treat(t.class, t.keep, t.reliable)
			built[t] = instructions
		}
		c.addFlow(flow, instructions)
	}
}
