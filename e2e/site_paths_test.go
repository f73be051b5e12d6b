//go:build linux

package e2e

import (
	"net/netip"
	"strconv"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

// This file has the ways from a site's bridge to its subscriber, at 198.19.0.2.

func (s *site) plugServer() {
	s.bridge.Attach("gw", 1, siteServer+"/24")
	s.bridge.Forward()
	s.farAddress = netip.MustParseAddr("198.19.0.2")
}

// routed puts the narrow link, radio0, one hop after the bridge.
func (s *site) routed() {
	s.plugServer()
	s.routeThrough(s.bridge)
}

func (s *site) routeThrough(bridge *ovs.Bridge) {
	s.router, s.far = bridge.AddHost("router", 2, "198.18.0.2/24"), ovs.NewHost(s.t, "far")
	testenv.Run(s.t, "ip", "route", "add", "198.19.0.0/24", "via", "198.18.0.2")
	s.router.Run("sh", "-ec", "ip link add radio0 up type veth peer name radio1 netns far; ip address add 198.19.0.1/24 dev radio0; "+
		"echo 1 >/proc/sys/net/ipv4/ip_forward")
	s.far.Run("sh", "-ec", "ip link set radio1 up; ip address add 198.19.0.2/24 dev radio1; ip route add default via 198.19.0.1")
}

// onLink lets the server and the far host reach each other without a router.
func (s *site) onLink(farInterface, narrow string) {
	testenv.Run(s.t, "ip", "route", "add", "198.19.0.0/24", "dev", "gw")
	s.far.Run("ip", "route", "add", "198.18.0.0/24", "dev", farInterface)
	s.linkKeys, s.switchKeys = s.linkKeys+"buffer: 200,", s.switchKeys+"interface: "+narrow+","
}

// direct has the queues on the bridge's own port, sw-far.
func (s *site) direct() {
	s.plugServer()
	s.far = s.bridge.AddHost("far", 2, "198.19.0.2/24")
	s.onLink("far", "sw-far")
}

// trunk makes the narrow link a VLAN trunk to a second bridge.
func (s *site) trunk() {
	s.plugServer()
	remote := s.bridge.AddBridge("br1", 2)
	remote.Forward()
	s.far = remote.AddHost("far", 1, "198.19.0.2/24")
	testenv.Run(s.t, "sh", "-ec", "ip link add trunk0 up arp off type veth peer name trunk1; ip link set trunk1 up arp off")
	s.bridge.Vsctl("add-port", "br0", "trunk0", "trunks=5", "--", "set", "Interface", "trunk0", "ofport_request=2", "--", "add-port", "br1", "trunk1",
		"--", "set", "Port", "sw-gw", "tag=5", "--", "set", "Port", "sw-far", "tag=5")
	s.onLink("far", "trunk0")
}

// tunnel sends through VXLAN, and has the queues under it.
func (s *site) tunnel(options ...string) {
	s.plugServer()
	underlay := s.bridge.AddBridge("br1", 2)
	underlay.Forward()
	s.far = underlay.AddHost("far", 1, "198.18.9.2/24")
	testenv.Run(s.t, "sh", "-ec", "ip link set br1 up; ip address add 198.18.9.1/24 dev br1; ip link set gw mtu 1450")
	s.far.Run("sh", "-ec", "ip link add vx0 up type vxlan id 7 remote 198.18.9.1 dstport 4789 dev far; ip address add 198.19.0.2/24 dev vx0; ethtool -K vx0 tx off")
	s.bridge.Vsctl(append([]string{"add-port", "br0", "vx", "--", "set", "Interface", "vx", "type=vxlan", "ofport_request=2",
		"options:remote_ip=198.18.9.2", "options:key=7"}, options...)...)
	s.linkKeys, s.switchKeys = "overhead: 99,", s.switchKeys+"headers: 99,"
	s.onLink("vx0", "sw-far")
}

// narrowMTU gives the routed path an MTU, so that the server fragments.
func (s *site) narrowMTU(mtu int) {
	testenv.Run(s.t, "ip", "route", "change", "198.19.0.0/24", "via", "198.18.0.2", "mtu", strconv.Itoa(mtu))
	s.router.Run("ip", "link", "set", "radio0", "mtu", strconv.Itoa(mtu))
}
