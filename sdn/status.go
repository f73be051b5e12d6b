package sdn

import "time"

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
