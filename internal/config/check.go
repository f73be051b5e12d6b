package config

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/plan"
)

// maxSwitchClasses is HTB's eight priorities, less one for control packets.
const maxSwitchClasses = 7

// problems collects field errors.
type problems []error

func (p *problems) add(path, format string, args ...any) {
	*p = append(*p, &plan.FieldError{Path: path, Problem: fmt.Sprintf(format, args...)})
}

// within adds the errors of a section, whose paths start inside it.
func (p *problems) within(section string, err error) {
	for _, field := range FieldErrors(err) {
		p.add(strings.TrimSuffix(section+"."+field.Path, "."), "%s", field.Problem)
	}
}

// check finds all that the service would refuse, short of opening sockets.
func (f *File) check() error {
	found := problems{f.CheckState(f.State), f.Access.Validate(), f.Limits.Validate()}
	f.checkEnforcement(&found)
	f.checkListen(&found)
	f.checkBroker(&found)
	f.checkGateway(&found)
	f.checkMQTT(&found)
	f.checkEtcd(&found)
	f.checkBridges(&found)
	return errors.Join(found...)
}

// CheckState validates a state, and that the file's enforcement mode can carry it out.
func (f *File) CheckState(state plan.State) error {
	found := problems{state.Validate()}
	if f.Enforcement.Mode != ModeOpenFlow {
		return errors.Join(found...)
	}
	if state.Policy.Drop == plan.DropAdaptive {
		found.add("policy.drop", "adaptive needs enforcement.mode gateway, since a switch sheds by fixed shares; leave it out, or use optimized")
	}
	if len(state.Links) == 0 {
		found.add("enforcement.mode", "openflow needs at least one link, with its switch and port")
	}
	for i, link := range state.Links {
		path := fmt.Sprintf("links[%d]", i)
		if link.Priorities > maxSwitchClasses {
			found.add(path+".priorities", "is %d, and a switch port's queues hold at most %d classes", link.Priorities, maxSwitchClasses)
		}
		if link.Switch == nil {
			// A nested link starts where its parent does, and a parent is kept by its children's plan.
			if !startsAtASwitch(state.Links, link) && !slices.ContainsFunc(state.Links, func(l plan.Link) bool { return l.Parent == link.Name }) {
				found.add(path+".switch", `is required under openflow, such as {dpid: "0000000000000001", port: 2}`)
			}
			continue
		}
		isOurs := func(dpid string) bool { return sameDPID(dpid, link.Switch.DPID) }
		if allowed := f.Enforcement.AllowedDPIDs; len(allowed) > 0 && !slices.ContainsFunc(allowed, isOurs) {
			found.add(path+".switch.dpid", "is not in enforcement.allowed_dpids, so the switch could never connect")
		}
	}
	return errors.Join(found...)
}

func startsAtASwitch(links []plan.Link, link plan.Link) bool {
	for range links { // which ends a cycle too
		i := slices.IndexFunc(links, func(l plan.Link) bool { return l.Name == link.Parent })
		if link.Switch != nil || i < 0 {
			break
		}
		link = links[i]
	}
	return link.Switch != nil
}

func sameDPID(a, b string) bool {
	digits := func(dpid string) string { return strings.TrimLeft(strings.TrimPrefix(dpid, "0x"), "0") }
	return strings.EqualFold(digits(a), digits(b))
}

func (f *File) checkEnforcement(found *problems) {
	if mode := f.Enforcement.Mode; mode != ModeGateway && mode != ModeOpenFlow {
		found.add("enforcement.mode", "must be gateway or openflow, not %.40q", mode)
	}
	err := f.Enforcement.Validate()
	if found.within("enforcement", err); err == nil {
		_, err := access.TLS(f.Enforcement.TLS).Client()
		found.within("enforcement.tls", err)
	}
}

func (f *File) checkListen(found *problems) {
	const remedy = "or set access.let_anyone_on_the_network_in (the flag --allow-anonymous)"
	isExposed := func(path, address string) bool {
		host, ok := hostport.Host(address)
		if !ok {
			found.add(path, "must be host:port, such as 127.0.0.1:8080, not %.60q", address)
		}
		return ok && !hostport.IsLoopback(host) && !f.Access.Open
	}
	if isExposed("listen.http", f.Listen.HTTP) && len(f.Access.Tokens) == 0 {
		found.add("listen.http", "%q is beyond loopback, where anyone could change the plan; add access.tokens, %s", f.Listen.HTTP, remedy)
	}
	if key, address := f.mqttListener(); (address != "" || f.Broker.URL == "") && isExposed(key, address) && len(f.Access.BrokerUsers) == 0 {
		found.add(key, "%q is beyond loopback, where anyone could publish and read events; add access.broker_users, %s", address, remedy)
	}
	isExposed("listen.mqttsn", f.Listen.MQTTSN) // MQTT-SN has no credentials; the gateway admits by subnet
}

func (f *File) checkBroker(found *problems) {
	if f.Broker.URL == "" && f.Broker != (Broker{}) {
		found.add("broker.url", "is required for an outside broker; the embedded one is set up under access")
	}
}

func (f *File) checkEtcd(found *problems) {
	for i, endpoint := range f.Etcd.Endpoints {
		path, text := fmt.Sprintf("etcd.endpoints[%d]", i), endpoint.Reveal()
		_, isHostPort := hostport.Host(text)
		switch {
		case strings.Contains(text, "@"):
			found.add(path, "cannot hold credentials; give etcd.username and etcd.password")
		case !isHostPort && !isHTTP(text):
			found.add(path, "must be a URL such as http://127.0.0.1:2379, not %.100q", endpoint)
		case strings.HasPrefix(text, "http://") && f.Etcd.TLS != (access.TLS{}):
			found.add(path, "must start with https:// for etcd.tls to be used")
		}
	}
	if advertise := f.Etcd.Advertise; advertise != "" && (!isHTTP(advertise) || strings.Contains(advertise, "@")) {
		found.add("etcd.advertise", "must be a URL such as http://10.0.0.1:8080, with no path or credentials")
	}
	if host, ok := hostport.Host(f.Listen.HTTP); ok && len(f.Etcd.Endpoints) > 0 && f.Etcd.Advertise == "" && (host == "" || net.ParseIP(host).IsUnspecified()) {
		found.add("etcd.advertise", "is required when the API listens on every address, so that the other coordinators can reach it")
	}
	if (f.Etcd.Username == "") != (f.Etcd.Password.Reveal() == "") {
		found.add("etcd", "username and password must be given together")
	}
}

func isHTTP(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && strings.Trim(u.Path, "/") == ""
}
