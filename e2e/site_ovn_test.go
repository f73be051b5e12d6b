//go:build linux

package e2e

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

// besideOVN has the server on a logical switch of OVN, whose provider bridge leads to the router.
func besideOVN(s *site) {
	t, dir := s.t, os.Getenv("OVS_RUNDIR")
	testenv.Need(t, "ovn-northd", "ovn-controller", "ovn-nbctl")
	t.Setenv("OVN_RUNDIR", dir)
	for _, side := range []string{"nb", "sb"} {
		database := filepath.Join(dir, side+".db")
		testenv.Run(t, "ovsdb-tool", "create", database, "/usr/share/ovn/ovn-"+side+".ovsschema")
		testenv.Start(t, "ovsdb-server", database, "--remote=punix:"+filepath.Join(dir, "ovn"+side+"_db.sock"), "-vsyslog:off", "-vconsole:warn")
	}
	nbctl := func(command string) {
		testenv.Run(t, "ovn-nbctl", append([]string{"--timeout=30", "--wait=hv"}, strings.Fields(command)...)...)
	}
	testenv.Await(t, "the databases", func() bool {
		sockets, _ := filepath.Glob(filepath.Join(dir, "ovn?b_db.sock"))
		return len(sockets) == 2
	})
	testenv.Start(t, "ovn-northd", "-vsyslog:off", "-vconsole:warn")
	integration := s.bridge.AddBridge("br-int", 2)
	integration.Attach("gw", 1, siteServer+"/24")
	s.bridge.Forward()
	s.routeThrough(s.bridge)
	s.farAddress = netip.MustParseAddr("198.19.0.2")
	s.bridge.Vsctl("set", "Interface", "sw-gw", "external_ids:iface-id=server", "--", "set", "Open_vSwitch", ".", "external_ids:system-id=site",
		"external_ids:ovn-remote=unix:"+filepath.Join(dir, "ovnsb_db.sock"), "external_ids:ovn-encap-type=geneve", "external_ids:ovn-encap-ip=127.0.0.1",
		"external_ids:ovn-bridge-mappings=field:br0", "external_ids:ovn-bridge-datapath-type="+ovs.Datapath())
	startController := func() *testenv.Process { return testenv.Start(t, "ovn-controller", "-vsyslog:off", "-vconsole:warn") }
	controller := startController()
	nbctl("ls-add lan -- lsp-add lan server -- lsp-set-addresses server unknown -- lsp-add lan out -- lsp-set-type out localnet " +
		"-- lsp-set-addresses out unknown -- lsp-set-options out network_name=field -- acl-add lan from-lport 1 ip allow-related")
	awaitDatagram(t, s.far, "198.19.0.2:9")
	assert.Contains(t, doctor(t, `{links: [{name: a, bandwidth: 1mbit, switch: {dpid: "2", port: 1}}]}`)["tables"], "coordinator switch insert")
	nbctl("sync")
	theirs := integration.Dump()

	coordinator := testenv.Binary(t, "coordinator")
	testenv.Run(t, coordinator, "switch", "insert", "sw-router")
	s.switchKeys, s.enforcementKeys = `dpid: "7072647800000001", port: 2`, ""
	s.holds()
	assert.Equal(t, theirs, integration.Dump(), "we leave OVN's rules alone")

	controller.Stop()
	startController()
	nbctl("acl-add lan from-lport 9 udp.dst==7 drop")
	awaitDatagram(t, s.far, "198.19.0.2:10")
	s.keepsHolding()
	assert.Zero(t, s.status().Switches[0].Repairs, "OVN leaves ours alone, even as it starts again")

	testenv.Run(t, coordinator, "switch", "remove")
	awaitDatagram(t, s.far, "198.19.0.2:11")
}
