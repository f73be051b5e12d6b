package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/priodex/priodex/internal/api"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/coordinator/cluster"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/policy"
	"github.com/priodex/priodex/sdn"
)

// electionPause gives the other members their turn after this one failed to lead.
const electionPause = time.Second

// lead plans from a store and answers requests until end is called.
func (s *Service) lead(ctx context.Context, records store.Store, generation uint64) (end func() error, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	settings := coordinator.Config{
		File: s.file, Store: records, Gateway: s.gateway, Logger: s.log, BrokerAddresses: []string{s.MQTT},
		Problems: []func() []policy.Problem{s.messaging.Problems},
		PlanTook: s.metrics.PlanTook, EnforcementTook: s.metrics.EnforcementTook,
	}
	stopSwitches := func() error { return nil }
	if s.file.Enforcement.Mode == config.ModeOpenFlow {
		settings.Switches, err = sdn.NewController(s.file.Enforcement.Settings, sdn.Options{Generation: generation, Logger: s.log})
		if err != nil {
			return nil, fmt.Errorf("enforcement: %w", err)
		}
		stopSwitches = s.background("the OpenFlow controller", settings.Switches.Run)
	}
	c, err := coordinator.New(ctx, settings)
	if err != nil {
		return nil, errors.Join(err, stopSwitches())
	}
	stop := s.background("the coordinator", func(ctx context.Context) error {
		c.Run(ctx)
		return nil
	})
	s.leading = c
	s.switches.Store(settings.Switches)
	s.api.Lead(&api.Term{Coordinator: c, Store: withMessages{records, s.messaging.Store}})
	s.metrics.Lead(c)
	return func() error {
		s.api.Lead(nil)
		s.switches.Store(nil)
		s.metrics.Lead(nil)
		err := errors.Join(stopSwitches(), stop())
		s.mu.Lock()
		defer s.mu.Unlock()
		s.leading = nil
		return err
	}, nil
}

func (s *Service) join(ctx context.Context, secure bool) (*cluster.Member, error) {
	url := s.file.Etcd.Advertise
	if url == "" {
		if url = "http://" + s.HTTP; secure {
			url = "https://" + s.HTTP
		}
	}
	member, err := cluster.Join(ctx, cluster.Config{Etcd: s.file.Etcd, URL: url, Logger: s.log})
	if err == nil {
		s.stops = append(s.stops, member.Close)
	}
	return member, err
}

// standForElection leads whenever this member is elected, until ctx ends.
func (s *Service) standForElection(ctx context.Context, member *cluster.Member) error {
	for {
		term, err := member.Lead(ctx)
		if err != nil {
			return err
		}
		if err := s.serveTerm(ctx, term); err != nil && ctx.Err() == nil {
			s.log.Error("elected, but cannot lead", "error", err)
			select {
			case <-ctx.Done():
			case <-time.After(electionPause):
			}
		}
	}
}

func (s *Service) serveTerm(ctx context.Context, term *cluster.Term) error {
	defer term.Close()
	end, err := s.lead(ctx, term, term.Generation)
	if err != nil {
		return err
	}
	s.log.Info("leading", "generation", term.Generation)
	select {
	case <-ctx.Done():
	case <-term.Done():
		s.log.Warn("no longer leading", "generation", term.Generation)
	}
	return end()
}
