package config

import (
	"net/netip"

	"github.com/priodex/priodex/internal/hostport"
)

// Gateway holds the settings of the MQTT-SN gateway.
type Gateway struct {
	// Advertise is the host:port that subscribers are told to connect to.
	Advertise string `json:"advertise,omitempty"`
	// Subnets are the addresses that may connect.
	Subnets []netip.Prefix `json:"subnets,omitempty"`
}

func (f *File) checkGateway(found *problems) {
	if host, ok := hostport.Host(f.Gateway.Advertise); f.Gateway.Advertise != "" && (!ok || host == "") {
		found.add("gateway.advertise", "must be host:port, such as 198.18.0.1:1884, not %.60q", f.Gateway.Advertise)
	}
}
