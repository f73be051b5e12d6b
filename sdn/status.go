package sdn

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// SwitchStatus describes a switch that is connected or that the target names.
type SwitchStatus struct {
	DPID      string `json:"dpid"`
	Connected bool   `json:"connected"`
	// Address is the other end of the control channel.
	Address string `json:"address,omitempty"`
	// Description is the switch's own account of its hardware and software.
	Description string `json:"description,omitempty"`
	// Atomic says that the switch takes each change as one bundle.
	Atomic bool `json:"atomic"`
	// InSync says that the switch has confirmed the latest target.
	InSync bool `json:"in_sync"`
	// Rules counts our flow rules in the switch.
	Rules int `json:"rules"`
	// Repairs counts the times that our rules were found changed by somebody else.
	Repairs uint64 `json:"repairs"`
	// Errors counts failed attempts to bring the switch into line, and Error
	// says why the latest attempt failed, if it did.
	Errors uint64 `json:"errors"`
	Error  string `json:"error,omitempty"`
}

// Counter is the traffic that a switch has seen for one flow, before shedding.
// It starts again from zero when the flow's rule has to be installed afresh.
type Counter struct {
	Packets, Bytes uint64
	// Read is when the switch reported it.
	Read time.Time
}

// Status describes each switch, in order of datapath id.
func (c *Controller) Status() []SwitchStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest := c.latest.Load()
	ids := slices.AppendSeq(slices.Clone(latest.switches), maps.Keys(c.switches))
	slices.Sort(ids)
	statuses := []SwitchStatus{}
	for _, id := range slices.Compact(ids) {
		status := c.switches[id].status(latest.number)
		status.DPID = id.String()
		statuses = append(statuses, status)
	}
	return statuses
}

func (r *switchRecord) status(latest uint64) SwitchStatus {
	if r == nil {
		return SwitchStatus{Error: r.absence()}
	}
	status := SwitchStatus{Repairs: r.repairs, Errors: r.errors}
	s := r.session
	if s == nil {
		status.Error = r.absence()
		return status
	}
	status.Connected, status.Address, status.Rules = true, s.address, s.rules
	status.Description, status.Atomic = s.abilities.description, s.abilities.bundles
	if s.progress.err != nil {
		status.Error = s.progress.err.Error()
	} else {
		status.InSync = latest > 0 && s.progress.revision == latest
	}
	return status
}

// Counters returns the traffic of each flow in a connected switch, as of the last audit.
func (c *Controller) Counters() map[netip.AddrPort]Counter {
	var parts []map[netip.AddrPort]Counter // each is replaced whole, and never changed
	c.mu.Lock()
	for _, record := range c.switches {
		if record.session != nil {
			parts = append(parts, record.session.counters[:]...)
		}
	}
	c.mu.Unlock()
	counters := map[netip.AddrPort]Counter{}
	for _, part := range parts {
		maps.Copy(counters, part)
	}
	return counters
}
