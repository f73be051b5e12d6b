//go:build linux

package sdn

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/ovs"
)

func TestSwitchesInARowEachEnforceTheirOwnLinks(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		daemon := ovs.Start(t)
		near, far := daemon.AddBridge("near", 1), daemon.AddBridge("far", 0xab)
		near.Attach("gw", 1, "198.18.0.1/24", "2001:db8::1/64")
		s := &site{Bridge: far, t: t, subscriber: far.AddHost("sub", 2, "198.18.0.2/24", "198.18.0.130/24", "2001:db8::2/64")}
		daemon.Vsctl("add-port", "near", "a", "--", "set", "Interface", "a", "type=patch", "options:peer=b",
			"--", "add-port", "far", "b", "--", "set", "Interface", "b", "type=patch", "options:peer=a")
		c := start(t, Settings{Listen: "127.0.0.1:0", Dial: []string{"127.0.0.1:6700"}}, 0)
		near.AddController("tcp:" + c.Addr().String())
		far.AddController("ptcp:6700:127.0.0.1")
		near.Forward()
		far.Forward()

		target := targetOf(flowOf(v4(1), 1, 10), flowOf(v4(2), 2, 20), flowOf(v6(3), 3, 30))
		target.Links = []Link{linkAt("radio", "1"), linkAt("roof", "AB", "198.18.0.128/25"), linkAt("cellar", "ab", "2001:db8::/64")}
		target.Links[1].DefaultClass, target.Links[2].DefaultClass = 4, 6
		target.Flows[1].Link, target.Flows[2].Link = "roof", "cellar"
		c.enforce(target)
		gw := newGateway(t, gatewayPort)
		assert.Equal(t, kept(10, markOf(1)), gw.sweep(s.receiver(v4(1))))
		assert.Equal(t, kept(20, markOf(2)), gw.sweep(s.receiver(v4(2))), "behind a link by name, outside its subnet")
		assert.Equal(t, kept(30, markOf(3)), gw.sweep(s.receiver(v6(3))))
		assert.Equal(t, kept(tickets, markOf(5)), gw.sweep(s.receiver(v4(4))), "the link with no subnets")
		assert.Equal(t, kept(tickets, markOf(6)), gw.sweep(s.receiver(v6(4))))

		c.enforce(targetOf())
		testenv.Await(t, "the switch with no link to be cleared", func() bool { return len(far.Dump()) == 1 })
	})
}

func TestSwitchesThatAreTurnedAway(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		daemon := ovs.Start(t)
		for name, c := range map[string]struct {
			dpid      uint64
			protocols string
			want      string
		}{
			"stranger": {2, "OpenFlow13", "datapath id 0000000000000002 is not in allowed_dpids"},
			"old":      {3, "OpenFlow10,OpenFlow14", "the switch does not offer OpenFlow 1.3"},
		} {
			controller := start(t, Settings{Listen: "127.0.0.1:0", AllowedDPIDs: []string{"1", "3"}}, 0)
			bridge := daemon.AddBridge(name, c.dpid)
			daemon.Vsctl("set", "Bridge", name, "protocols="+c.protocols)
			bridge.AddController("tcp:" + controller.Addr().String())
			controller.logs.Await(t, c.want)
			assert.Empty(t, controller.Status())
		}

		first, twin := daemon.AddBridge("first", 1), daemon.AddBridge("twin", 1)
		c := start(t, Settings{Listen: "127.0.0.1:0", Dial: []string{first.Socket()}, AllowedDPIDs: []string{"0x01"}}, 0)
		c.enforce(targetOf())
		twin.AddController("tcp:" + c.Addr().String())
		c.logs.Await(t, "switch 0000000000000001 is connected already")
		assert.Empty(t, twin.Dump())
		assert.True(t, c.Status()[0].InSync)
	})
}

func TestANewConnectionReplacesADeadOne(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		r := s.relay(func(message) {})
		r.settings.Listen = "127.0.0.1:0"
		c := start(t, r.settings, 0)
		c.enforce(targetOf())
		dead := c.Status()[0].Address
		r.cut.Store(true)
		s.AddController("tcp:"+c.Addr().String(), "type=service")
		c.await("the new connection", func(s SwitchStatus) bool { return s.InSync && s.Address != dead })
		assert.NotContains(t, c.logs.String(), "silent", "it did not have to wait for the keepalive")
	})
}

func TestTLSBothWays(t *testing.T) {
	testenv.Need(t, "ovs-pki", "openssl")
	testenv.Isolated(t, func(t *testing.T) {
		daemon := ovs.Start(t)
		dir := t.TempDir()
		t.Chdir(dir)
		for _, args := range [][]string{{"init"}, {"req+sign", "us", "controller"}, {"req+sign", "switch", "switch"}} {
			testenv.Run(t, "ovs-pki", append([]string{"--dir=" + dir + "/pki", "--log=" + dir + "/log"}, args...)...)
		}
		daemon.Vsctl("set-ssl", dir+"/switch-privkey.pem", dir+"/switch-cert.pem", dir+"/pki/controllerca/cacert.pem")
		trust := func(authority string) {
			pem, err := os.ReadFile(filepath.Join("pki", authority, "cacert.pem"))
			require.NoError(t, err)
			require.NoError(t, os.WriteFile("next.pem", pem, 0o600))
			require.NoError(t, os.Rename("next.pem", "ca.pem"))
		}
		trust("controllerca") // which did not sign the switch
		c := start(t, Settings{
			Listen: "127.0.0.1:0", Dial: []string{"127.0.0.1:6700"}, TLS: TLS{Cert: "us-cert.pem", Key: "us-privkey.pem", CA: "ca.pem"},
		}, 0)
		caller, listener, plain := daemon.AddBridge("caller", 1), daemon.AddBridge("listener", 2), daemon.AddBridge("plain", 3)
		caller.AddController("ssl:" + c.Addr().String())
		listener.AddController("pssl:6700:127.0.0.1")
		plain.AddController("tcp:" + c.Addr().String())
		c.logs.Await(t, "certificate signed by unknown authority")
		c.logs.Await(t, "does not look like a TLS handshake")
		assert.Empty(t, c.Status())

		trust("switchca")
		target := targetOf()
		target.Links = append(target.Links, linkAt("roof", "2"))
		c.enforce(target)
		assert.NotEmpty(t, caller.Dump())
		assert.NotEmpty(t, listener.Dump())
		assert.Len(t, c.Status(), 2)
	})
}
