package testenv

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	guestVariable = "PRIODEX_GUEST"
	guestShare    = "/share"
	// guestCache keeps Debian's kernel between runs.
	guestCache = "/var/cache/priodex-guest"
)

// AwaitGuest is a command that ends once Open vSwitch may start, which it must not within ten seconds of the boot.
const AwaitGuest = `until [ "$(cut -d. -f1 /proc/uptime)" -ge 11 ]; do sleep 0.5; done`

//go:embed kernel-vm.sh
var guestScript []byte

// InGuest reports whether this test runs in a [Guest].
func InGuest() bool { return os.Getenv(guestVariable) != "" }

// Guest is an emulated machine with Debian's kernel, which has Open vSwitch's
// module, and with no network device. It sees this host's /usr. While it
// is busy its clock counts instructions, so emulation does not slow what it measures.
type Guest struct {
	// Systemd has it boot with systemd, and keep real time, which is faster.
	Systemd bool
	// Files are put in its working directory, by name.
	Files map[string]string
}

// Test runs the tests of this binary that match a pattern in the guest, and requires that some pass and none fails.
func (g Guest) Test(t *testing.T, pattern string) {
	t.Helper()
	g.Files = map[string]string{"tests": os.Args[0], "bin/coordinator": Binary(t, "coordinator")}
	output := g.Run(t, fmt.Sprintf("modprobe -a openvswitch veth sch_htb sch_tbf cls_u32 && "+AwaitGuest+" && "+
		"%s=1 PRIODEX_REQUIRE=1 PRIODEX_LONG=%q ./tests -test.v -test.run='%s'", guestVariable, os.Getenv("PRIODEX_LONG"), pattern))
	require.Contains(t, output, "--- PASS")
}

// Run runs a shell command as root in the guest, requires that it succeeds, and returns what it printed.
func (g Guest) Run(t *testing.T, command string) string {
	t.Helper()
	NeedRoot(t)
	Need(t, "qemu-system-x86_64", "depmod", "apt-get", "flock")
	staged := t.TempDir()
	for name, source := range g.Files {
		Run(t, "install", "-D", source, filepath.Join(staged, name))
	}
	script := filepath.Join(t.TempDir(), "kernel-vm.sh")
	require.NoError(t, os.WriteFile(script, guestScript, 0o600))
	require.NoError(t, os.MkdirAll(guestCache, 0o755))
	const boot = `cmp -s "$1" kernel-vm.sh || cp "$1" .; rm -rf share && cp -R "$2" share && chmod 755 share && exec sh kernel-vm.sh "$3"`
	guest := exec.CommandContext(t.Context(), "flock", guestCache, "sh", "-c", boot, "sh", script, staged, command)
	mode := "ICOUNT=shift=0,sleep=on"
	if g.Systemd {
		mode = "INIT=systemd"
	}
	guest.Dir, guest.Env = guestCache, append(os.Environ(), mode)
	if Long() {
		guest.Env = append(guest.Env, "LIMIT=3600")
	}
	raw, err := guest.CombinedOutput()
	output := strings.ReplaceAll(string(raw), "\r", "")
	t.Log(output)
	require.NoError(t, err)
	return output
}
