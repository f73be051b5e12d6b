package config

import (
	"net"
	"slices"
	"strconv"

	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn"
)

// RecordOverhead is the most bytes that the embedded gateway's DTLS adds to an event.
func (f *File) RecordOverhead() int {
	const header, nonce, tag = 13, 8, 16
	if f.Gateway.DTLS == nil {
		return 0
	}
	return header + nonce + tag
}

// WithRecordOverhead adds it to the default overhead, in a copy of the links. A
// shaper counts it, and would otherwise build the queue that DTLS cannot bear.
func (f *File) WithRecordOverhead(links []plan.Link) []plan.Link {
	links = slices.Clone(links)
	for i, link := range links {
		if link.Overhead == nil && f.RecordOverhead() > 0 {
			links[i].Overhead = new(*link.WithDefaults().Overhead + f.RecordOverhead())
		}
	}
	return links
}

// SwitchTarget returns what switches are to enforce of a plan, for our gateways
// at some UDP ports and a broker that listens at some addresses.
func (f *File) SwitchTarget(state plan.State, p *plan.Plan, gatewayPorts []uint16, broker ...string) sdn.Target {
	target := sdn.NewTarget(state, p, gatewayPorts...)
	for i := range target.Links {
		target.Links[i].Marked, target.Links[i].RecordOverhead = true, f.RecordOverhead()
	}
	for _, address := range broker {
		host, port, _ := net.SplitHostPort(address) // an empty address has no port
		if number, _ := strconv.ParseUint(port, 10, 16); number != 0 && !hostport.IsLoopback(host) {
			target.BrokerPorts = append(target.BrokerPorts, uint16(number))
		}
	}
	return target
}
