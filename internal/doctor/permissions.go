package doctor

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/priodex/priodex/sdn"
)

const (
	dropIns     = "/etc/systemd/system/priodex.service.d"
	grantQueues = "install -D -m 644 /usr/share/priodex/queues.conf " + dropIns + "/queues.conf && systemctl daemon-reload"
)

func (e *examination) checkPermissions() {
	subject := "user " + e.User.Username
	if e.User.Uid == "0" {
		e.pass(subject, "permissions", "it may do everything")
		return
	}
	before := len(e.findings)
	for _, address := range e.Settings.Dial {
		if path, ok := strings.CutPrefix(address, "unix:"); ok && !mayWrite(e.User, path) {
			remedy := e.connect(strings.TrimSuffix(filepath.Base(path), ".mgmt"))
			if e.Settings.Listen != sdn.ListenOff {
				remedy += "  # and take the socket out of enforcement.dial"
			}
			e.fault(subject, "permissions", remedy, "it may not open %s", path)
		}
	}
	keepsQueues := slices.ContainsFunc(e.Target.Links, func(l sdn.Link) bool { return l.Switch != nil && l.Switch.Interface != "" })
	if keepsQueues && !unitMayChangeQueues() {
		e.fault(subject, "permissions", grantQueues, "it needs CAP_NET_ADMIN to keep the queues of a switch.interface")
	}
	if len(e.findings) == before {
		e.pass(subject, "permissions", "it needs no more than it has")
	}
}

func unitMayChangeQueues() bool {
	files, _ := filepath.Glob(dropIns + "/*.conf") // the pattern is good
	return slices.ContainsFunc(files, func(file string) bool {
		text, err := os.ReadFile(file)
		return err == nil && strings.Contains(string(text), "AmbientCapabilities=CAP_NET_ADMIN")
	})
}
