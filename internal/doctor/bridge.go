package doctor

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/internal/ovsdb"
	"github.com/priodex/priodex/sdn"
)

func (e *examination) checkFailMode(bridge ovsdb.Bridge) {
	subject := "bridge " + bridge.Name
	i := slices.IndexFunc(bridge.Controllers, func(c ovsdb.Controller) bool { return c.Primary })
	switch {
	case bridge.FailMode == "secure":
		e.pass(subject, "fail mode", "secure")
	case i < 0:
		e.pass(subject, "fail mode", "it has no primary controller to lose")
	case e.leadsToUs(bridge.Controllers[i]):
		e.fault(subject, "fail mode", e.vsctl("set", "Controller", bridge.Controllers[i].UUID, "type=service"),
			"we are its primary controller, so it forwards nothing while we run and drops our rules when we stop")
	default:
		e.fault(subject, "fail mode", e.vsctl("set-fail-mode", bridge.Name, "secure"),
			"it is standalone, so when the controller at %s is lost, a hidden rule overrides all others, and ours", bridge.Controllers[i].Target)
	}
}

// leadsToUs goes by the port, since the host may have many names.
func (e *examination) leadsToUs(c ovsdb.Controller) bool {
	_, port, err := net.SplitHostPort(e.Settings.WithDefaults().Listen)
	return err == nil && !strings.HasPrefix(c.Target, "p") && strings.HasSuffix(c.Target, ":"+port)
}

// isDialled reports whether one of our addresses could reach the bridge.
func (e *examination) isDialled(bridge ovsdb.Bridge) bool {
	return slices.ContainsFunc(e.Settings.Dial, func(address string) bool {
		if path, ok := strings.CutPrefix(address, "unix:"); ok {
			return strings.HasSuffix(path, "/"+bridge.Name+".mgmt") ||
				slices.ContainsFunc(bridge.Controllers, func(c ovsdb.Controller) bool { return c.Target == "p"+address })
		}
		_, port, _ := net.SplitHostPort(address)
		return slices.ContainsFunc(bridge.Controllers, func(c ovsdb.Controller) bool {
			words := strings.Split(c.Target, ":")
			return len(words) > 1 && (words[0] == "ptcp" || words[0] == "pssl") && words[1] == port
		})
	})
}

// connect returns the command that has a bridge dial us or, if we do not listen, wait for us.
func (e *examination) connect(bridge string) string {
	settings, scheme, afterwards := e.Settings.WithDefaults(), "tcp:", ""
	if settings.TLS != (sdn.TLS{}) {
		scheme = "ssl:"
	}
	target := scheme + settings.Listen
	if host, ok := hostport.Host(settings.Listen); !ok {
		target, afterwards = "p"+scheme+"6655:127.0.0.1", `  # and set enforcement.dial to ["127.0.0.1:6655"]`
	} else if host == "" || net.ParseIP(host).IsUnspecified() {
		_, port, _ := net.SplitHostPort(settings.Listen)
		target = scheme + "127.0.0.1:" + port
	}
	return e.vsctl("--", "--id=@c", "create", "Controller", "target="+ovsdb.Quote(target), "type=service", "connection_mode=out-of-band",
		"--", "add", "Bridge", bridge, "controller", "@c") + afterwards
}

func (e *examination) checkChannel(bridge ovsdb.Bridge) {
	subject := "bridge " + bridge.Name
	if !speaksOurVersion(bridge) {
		e.fault(subject, "protocols", e.vsctl("add", "Bridge", bridge.Name, "protocols", "OpenFlow13"), "it does not offer OpenFlow 1.3")
	}
	if e.isDialled(bridge) || slices.ContainsFunc(bridge.Controllers, e.leadsToUs) {
		e.pass(subject, "channel", "it and the coordinator can find each other")
	} else {
		e.fault(subject, "channel", e.connect(bridge.Name), "it does not dial the coordinator, nor the coordinator it")
	}
}

func speaksOurVersion(bridge ovsdb.Bridge) bool {
	return len(bridge.Protocols) == 0 || slices.Contains(bridge.Protocols, "OpenFlow13")
}

func (e *examination) checkRules(ctx context.Context, bridge ovsdb.Bridge, link sdn.Link) {
	subject := "bridge " + bridge.Name
	insert := "coordinator switch insert PORT"
	if _, i, ok := interfaceAt(bridge, link); ok {
		insert = ovsdb.Shell("coordinator", "switch", "insert", i.Name)
	}
	if slices.ContainsFunc(slices.Collect(maps.Keys(bridge.ExternalIDs)), func(key string) bool {
		return strings.HasPrefix(key, "ovn-") || strings.HasPrefix(key, "ct-zone-")
	}) {
		e.fault(subject, "tables", "coordinator switch insert UPLINK  # with the provider bridge's port to the narrow link", "OVN owns every table")
		return
	}
	if !speaksOurVersion(bridge) {
		return
	}
	problems, err := sdn.Inspect(ctx, e.Settings, e.Target, "unix:"+socketOf(bridge))
	if err != nil {
		e.fault(subject, "tables", "run this as root on the switch's host", "its rules cannot be read: %v", err)
		return
	}
	for _, p := range problems {
		e.fault(subject, p.Kind, strings.Replace(p.Remedy, "coordinator switch insert", insert, 1), "%s", p.Cause)
	}
	if len(problems) == 0 {
		e.pass(subject, "tables", "our tables, our priority and a register are free")
	}
}
