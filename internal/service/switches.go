package service

import (
	"context"
	"fmt"

	"github.com/priodex/priodex/internal/doctor"
	"github.com/priodex/priodex/sdn"
)

// warnOfFailModes speaks only where the switches' database is on this host and open to us. OpenFlow does not tell.
func (s *Service) warnOfFailModes(site doctor.Site) func(context.Context) error {
	return func(ctx context.Context) error {
		for _, f := range site.FailModes(ctx) {
			s.log.Warn("a bridge's fail mode can defeat the plan", "subject", f.Subject, "cause", f.Cause, "remedy", f.Remedy)
		}
		return nil
	}
}

func (s *Service) switchSite() doctor.Site {
	site := doctor.Site{Settings: s.file.Enforcement.Settings}
	for _, link := range s.file.Links {
		site.Target.Links = append(site.Target.Links, sdn.Link{Link: link})
	}
	return site
}

// switchesReady fails only for what will not heal by itself. While a switch is merely away, the gateway enforces the plan.
func (s *Service) switchesReady() error {
	if switches := s.switches.Load(); switches != nil {
		if err := switches.Denied(); err != nil {
			return fmt.Errorf("a switch is closed to us: %w", err)
		}
	}
	return nil
}
