// Package ovs runs a private Open vSwitch, for a test inside [testenv.Isolated].
// It has the userspace datapath, or the kernel's in an emulated guest.
package ovs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// Daemon is a running database and switch process.
type Daemon struct {
	*testenv.Process
	t   testing.TB
	dir string
}

// Start runs Open vSwitch until the test ends, and points the ovs-* programs at it.
func Start(t testing.TB) *Daemon {
	t.Helper()
	testenv.Need(t, "ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ovs-appctl", "ethtool")
	dir, err := os.MkdirTemp("/run", "ovs") // short enough for socket paths, and private to the namespace
	require.NoError(t, err)
	for _, variable := range []string{"OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"} {
		t.Setenv(variable, dir)
	}
	d := &Daemon{t: t, dir: dir}
	database, socket := filepath.Join(dir, "conf.db"), filepath.Join(dir, "db.sock")
	testenv.Run(t, "ovsdb-tool", "create", database)
	testenv.Start(t, "ovsdb-server", database, "--remote=punix:"+socket, "-vsyslog:off")
	d.awaitFile(socket)
	d.Vsctl("--no-wait", "init")
	d.startSwitch()
	return d
}

func (d *Daemon) startSwitch() {
	args := []string{"--pidfile", "-vsyslog:off", "-vconsole:warn"}
	if !testenv.InGuest() {
		args = append(args, "--disable-system")
	}
	d.Process = testenv.Start(d.t, "ovs-vswitchd", args...)
}

func (d *Daemon) awaitFile(path string) {
	d.t.Helper()
	testenv.Await(d.t, path, func() bool {
		_, err := os.Stat(path)
		return err == nil
	})
}

// Restart kills the switch process and starts another, which has the same
// bridges and ports but no rules.
func (d *Daemon) Restart() {
	d.t.Helper()
	require.NoError(d.t, d.Kill())
	<-d.Exited
	d.startSwitch()
	d.Vsctl("set", "Open_vSwitch", ".", fmt.Sprintf("other_config:pid=%d", d.Pid)) // returns once it has read the database
}

// Vsctl runs ovs-vsctl.
func (d *Daemon) Vsctl(args ...string) string {
	d.t.Helper()
	return testenv.Run(d.t, "ovs-vsctl", append([]string{"--retry", "--timeout=30"}, args...)...)
}

// Datapath returns the type of datapath that bridges get.
func Datapath() string {
	if testenv.InGuest() {
		return "system"
	}
	return "netdev"
}

// Bridge is one OpenFlow switch.
type Bridge struct {
	*Daemon
	Name string
	// DPID is the datapath id, as 16 hexadecimal digits.
	DPID string
}

// AddBridge adds a bridge that has no rules, and keeps its rules when it has no controller.
func (d *Daemon) AddBridge(name string, dpid uint64) *Bridge {
	d.t.Helper()
	b := &Bridge{Daemon: d, Name: name, DPID: fmt.Sprintf("%016x", dpid)}
	d.Vsctl("add-br", name, "--", "set", "Bridge", name, "datapath_type="+Datapath(), "fail_mode=secure",
		"other_config:disable-in-band=true", "other_config:datapath-id="+b.DPID)
	return b
}

// Socket returns the address at which a controller on this host can dial the bridge.
func (b *Bridge) Socket() string { return "unix:" + filepath.Join(b.dir, b.Name+".mgmt") }

// AddController adds to the bridge's controllers, with a target such as
// tcp:127.0.0.1:6654 and any further columns of the Controller table.
func (b *Bridge) AddController(target string, columns ...string) {
	b.t.Helper()
	create := []string{"--", "--id=@c", "create", "Controller", fmt.Sprintf("target=%q", target), "max_backoff=1000"}
	b.Vsctl(slices.Concat(create, columns, []string{"--", "add", "Bridge", b.Name, "controller", "@c"})...)
}

// Ofctl runs an ovs-ofctl command on the bridge.
func (b *Bridge) Ofctl(command string, args ...string) string {
	b.t.Helper()
	return testenv.Run(b.t, "ovs-ofctl", append([]string{"-O", "OpenFlow13", "--no-names", command, b.Name}, args...)...)
}

// Forward adds the rule that a site's controller would: a learning switch at the lowest priority.
func (b *Bridge) Forward() {
	b.t.Helper()
	b.Ofctl("add-flow", "priority=0,actions=NORMAL")
}

// Dump returns the bridge's rules, groups and meters without their counters, a sorted line each.
func (b *Bridge) Dump() []string {
	b.t.Helper()
	text := b.Ofctl("dump-flows", "--no-stats") + b.Ofctl("dump-groups") +
		strings.ReplaceAll(b.Ofctl("dump-meters"), "bands=\n", "bands=")
	var lines []string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && !strings.HasPrefix(line, "OFPST_") {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return lines
}

// Attach plugs the test's own namespace into a port of the bridge, through a
// new interface with the given name and addresses, such as 198.18.0.1/24. The
// bridge's end is named "sw-" and the name.
func (b *Bridge) Attach(name string, port int, addresses ...string) {
	b.t.Helper()
	b.plug(Host{t: b.t}, name, port, addresses)
}

// AddHost is Attach for a new network namespace, which takes the interface's name.
func (b *Bridge) AddHost(name string, port int, addresses ...string) Host {
	b.t.Helper()
	host := NewHost(b.t, name)
	b.plug(host, name, port, addresses)
	return host
}

func (b *Bridge) plug(host Host, name string, port int, addresses []string) {
	b.t.Helper()
	end := "sw-" + name
	pair := []string{"link", "add", end, "up", "arp", "off", "type", "veth", "peer", "name", name}
	if host.name != "" {
		pair = append(pair, "netns", host.name)
	}
	testenv.Run(b.t, "ip", pair...)
	if !testenv.InGuest() {
		host.Run("ethtool", "-K", name, "tx", "off") // the userspace datapath would forward unfinished checksums
	}
	host.Run("ip", "link", "set", name, "up")
	for _, address := range addresses {
		add := []string{"address", "add", address, "dev", name}
		if strings.Contains(address, ":") {
			add = append(add, "nodad")
		}
		host.Run("ip", add...)
	}
	b.Vsctl("add-port", b.Name, end, "--", "set", "Interface", end, fmt.Sprintf("ofport_request=%d", port))
}
