package sdn

import (
	"net/netip"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

const gatewayPort = 1884

var marks = policy.Marks{}.WithDefaults()

func markOf(class int) byte { return marks.OfClass(class) }

func v4(port int) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("198.18.0.2"), uint16(port))
}

func v6(port int) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("2001:db8::2"), uint16(port))
}

func linkAt(name, dpid string, subnets ...string) Link {
	link := Link{Link: plan.Link{Name: name, Bandwidth: 1e6, Switch: &plan.SwitchPort{DPID: dpid, Port: 2}}, DefaultClass: 5}
	for _, subnet := range subnets {
		link.Subnets = append(link.Subnets, netip.MustParsePrefix(subnet))
	}
	return link
}

// flowOf keeps some of the 63 tickets of a flow that offers 63 kbit/s in packets of 1,000 bits.
func flowOf(client netip.AddrPort, class, keep int) Flow {
	return Flow{
		Link: "radio", Client: client, Class: class, Share: float64(keep) / tickets,
		BitRate: 1000 * float64(keep), PacketRate: float64(keep),
	}
}

func targetOf(flows ...Flow) Target {
	link := linkAt("radio", "1", "198.18.0.0/24", "2001:db8::/64")
	return Target{Links: []Link{link}, Flows: flows, GatewayPorts: []uint16{gatewayPort}}
}

// marked is a target whose gateway writes marks, as today's does, and not tickets.
func marked(target Target) Target {
	target.Links[0].Marked = true
	return target
}

// crowd is a target with seven flows for each subscriber.
func crowd(flows int) Target {
	target := targetOf()
	for i := range flows {
		address := netip.AddrFrom4([4]byte{198, 19, byte(i / 7 >> 8), byte(i / 7)})
		target.Flows = append(target.Flows, flowOf(netip.AddrPortFrom(address, uint16(20000+i%7)), i%7, i%64))
	}
	return target
}
