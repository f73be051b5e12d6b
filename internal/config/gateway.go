package config

import (
	"crypto/tls"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/internal/upstream/dial"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/plan"
)

// Gateway holds the settings of the MQTT-SN gateway. See [gateway.Config].
type Gateway struct {
	// Advertise is the host:port that subscribers are told to connect to.
	Advertise     string               `json:"advertise,omitempty"`
	Subnets       []netip.Prefix       `json:"subnets,omitempty"`
	Permissions   []gateway.Permission `json:"permissions,omitempty"`
	Predefined    map[uint16]string    `json:"predefined,omitempty"`
	Retry         plan.Duration        `json:"retry,omitempty"`
	SessionExpiry plan.Duration        `json:"session_expiry,omitempty"`
	Limits        gateway.Limits       `json:"limits,omitzero"`
	Discovery     *Discovery           `json:"discovery,omitempty"`
	DTLS          *DTLS                `json:"dtls,omitempty"`
}

// Discovery is the file's form of [gateway.Discovery].
type Discovery struct {
	Group     netip.AddrPort `json:"group,omitzero"`
	Interface string         `json:"interface,omitempty"`
	GatewayID uint8          `json:"gateway_id,omitempty"`
	Interval  plan.Duration  `json:"interval,omitempty"`
}

// DTLS is the file's form of [gateway.DTLS]. Its CA signs the clients' certificates.
type DTLS struct {
	// Keys are pre-shared keys in hexadecimal, by identity.
	Keys map[string]access.Secret `json:"keys,omitempty"`
	access.TLS
}

// GatewayConfig returns the gateway's settings, with the outside broker if there is one.
func (f *File) GatewayConfig() (gateway.Config, error) {
	var found problems
	g := f.Gateway
	c := gateway.Config{
		Address: f.Listen.MQTTSN, Subnets: f.admitted(), Permissions: g.Permissions, Predefined: g.Predefined,
		Retry: time.Duration(g.Retry), SessionExpiry: time.Duration(g.SessionExpiry), Limits: g.Limits,
		Broker: gateway.BrokerConfig{
			URL: f.Broker.URL.Reveal(), Username: f.Broker.Username, Password: f.Broker.Password.Reveal(), ClientID: f.Broker.ClientID,
			Limits: f.Broker.Limits,
		},
	}
	var err error
	c.Broker.TLS, err = f.Broker.TLS.Client()
	found.within("broker.tls", err)
	if d := g.Discovery; d != nil {
		c.Discovery = &gateway.Discovery{Group: d.Group, Interface: d.Interface, GatewayID: d.GatewayID, Interval: time.Duration(d.Interval)}
	}
	if g.DTLS != nil {
		c.DTLS = g.DTLS.load(&found)
	}
	return c, errors.Join(found...)
}

// admitted defaults to the links' subnets and loopback. A link with no subnets
// holds every address, and then the result is empty, which admits all.
func (f *File) admitted() []netip.Prefix {
	holdsAll := func(link plan.Link) bool { return len(link.Subnets) == 0 }
	if len(f.Gateway.Subnets) > 0 || len(f.Links) == 0 || slices.ContainsFunc(f.Links, holdsAll) {
		return f.Gateway.Subnets
	}
	subnets := []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	for _, link := range f.Links {
		subnets = append(subnets, link.Subnets...)
	}
	return subnets
}

func (d *DTLS) load(found *problems) *gateway.DTLS {
	loaded := &gateway.DTLS{Keys: map[string][]byte{}}
	for identity, secret := range d.Keys {
		key, err := hex.DecodeString(secret.Reveal())
		if loaded.Keys[identity] = key; err != nil {
			found.add("gateway.dtls.keys."+identity, "must be an even number of hexadecimal digits")
		}
	}
	files, err := d.Client()
	if found.within("gateway.dtls", err); files == nil {
		return loaded
	}
	if loaded.ClientCAs = files.RootCAs; d.Cert != "" {
		certificate, err := tls.LoadX509KeyPair(d.Cert, d.Key)
		found.within("gateway.dtls", err)
		loaded.Certificates = []tls.Certificate{certificate}
	}
	return loaded
}

func (f *File) checkGateway(found *problems) {
	if host, ok := hostport.Host(f.Gateway.Advertise); f.Gateway.Advertise != "" && (!ok || host == "") {
		found.add("gateway.advertise", "must be host:port, such as 198.18.0.1:1884, not %.60q", f.Gateway.Advertise)
	}
	if f.Gateway.Subnets != nil && len(f.Gateway.Subnets) == 0 {
		found.add("gateway.subnets", "is empty; list who may connect, or leave the key out")
	}
	settings, err := f.GatewayConfig()
	if err != nil {
		*found = append(*found, err)
		return
	}
	checkLimits(found, "broker.limits", f.Broker.Limits)
	if settings.Broker.Limits = (dial.Limits{}); f.Broker.URL == "" {
		settings.Broker = gateway.BrokerConfig{URL: "localhost"} // stands for the embedded one
	}
	// The gateway starts each message with the name of the setting.
	for _, err := range flatten(settings.Validate()) {
		switch key, problem, named := strings.Cut(err.Error(), ": "); {
		case !named || strings.Contains(key, " "):
			found.add("gateway", "%v", err)
		case key == "broker":
			found.add("broker.url", "%s", problem)
		default:
			found.add("gateway."+key, "%s", problem)
		}
	}
}

func checkLimits(found *problems, section string, limits dial.Limits) {
	for _, err := range flatten(limits.Validate()) {
		key, problem, _ := strings.Cut(err.Error(), ": ")
		found.add(section+"."+key, "%s", problem)
	}
}
