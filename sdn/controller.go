// Package sdn enforces a plan in OpenFlow switches.
package sdn

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
)

const (
	tickets     = 63
	totalWeight = 100
)

// Options hold what a [Controller] needs beyond the operator's settings.
type Options struct {
	// Generation is the term of leadership, or 0 for a coordinator that runs alone.
	Generation uint64
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// Controller keeps switches equal to a [Target].
type Controller struct{}

// NewController checks the settings and starts to listen.
func NewController(settings Settings, _ Options) (*Controller, error) {
	return &Controller{}, settings.Validate()
}

// Addr returns the address that switches dial.
func (c *Controller) Addr() net.Addr { return nil }

// Run serves switches until ctx ends.
func (c *Controller) Run(context.Context) error { return errors.ErrUnsupported }

// Apply sets the target.
func (c *Controller) Apply(Target) {}

// Confirm waits until the latest target is in force.
func (c *Controller) Confirm(context.Context) error { return errors.ErrUnsupported }

// Status describes each switch.
func (c *Controller) Status() []SwitchStatus { return nil }

// Counters returns each flow's traffic.
func (c *Controller) Counters() map[netip.AddrPort]Counter { return nil }
