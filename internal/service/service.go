// Package service puts the broker, the gateway, the coordinator and the API together in one process.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/priodex/priodex/internal/api"
	"github.com/priodex/priodex/internal/api/dashboard"
	"github.com/priodex/priodex/internal/api/metrics"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/coordinator/cluster"
	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/messaging"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/sdn"
)

// Config is what a service starts from.
type Config struct {
	File *config.File
	// Data is the folder of the state and the messages. With etcd it holds only the latter, and may be empty.
	Data    string
	Version string
	Logger  *slog.Logger
}

// Service is a running coordinator.
type Service struct {
	// HTTP, MQTT and MQTTSN are the addresses in use. MQTT is empty if nothing listens for it.
	HTTP, MQTT, MQTTSN string

	log       *slog.Logger
	messaging *messaging.Messaging
	gateway   *gateway.Gateway
	api       *api.Server
	metrics   *metrics.Metrics
	// stops end the parts, last first.
	stops  []func() error
	failed chan error

	// mu keeps a reload apart from the start of a term.
	mu      sync.Mutex
	file    *config.File
	leading *coordinator.Coordinator
	// switches is nil unless this coordinator leads under OpenFlow.
	switches atomic.Pointer[sdn.Controller]
}

// Start returns once the service is listening. The context bounds only the start.
func Start(ctx context.Context, c Config) (*Service, error) {
	s := &Service{log: c.Logger, file: c.File, metrics: metrics.New(), failed: make(chan error, 1)}
	if err := s.start(ctx, c); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Service) start(ctx context.Context, c Config) error {
	serverTLS, err := c.File.Access.TLS.Server()
	if err != nil {
		return err
	}
	peerTLS, err := c.File.Access.TLS.Client()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", c.File.Listen.HTTP)
	if err != nil {
		return fmt.Errorf("the API (--http): %w", err)
	}
	s.HTTP = listener.Addr().String()
	if c.File.Enforcement.Mode == config.ModeOpenFlow {
		markAnswers(listener, c.File.Enforcement.Marks.WithDefaults().Management)
		s.run("the look at fail modes", s.warnOfFailModes(s.switchSite()))
	}
	s.stops = append(s.stops, func() error {
		listener.Close() // the server has closed it, unless it never ran
		return nil
	})
	if err := s.startMessaging(c.Data); err != nil {
		return err
	}
	apiConfig := api.Config{
		File: c.File, PeerTLS: peerTLS, Ready: s.ready, Metrics: s.metrics, Dashboard: dashboard.Handler(), Version: c.Version, Logger: s.log,
	}
	if len(c.File.Etcd.Endpoints) == 0 {
		s.api = api.New(apiConfig)
		err = s.leadAlone(ctx, c.Data)
	} else {
		var member *cluster.Member
		if member, err = s.join(ctx, serverTLS != nil); err == nil {
			apiConfig.Cluster = member
			s.api = api.New(apiConfig)
			s.run("the election", func(ctx context.Context) error { return s.standForElection(ctx, member) })
		}
	}
	if err == nil {
		s.run("the API", func(ctx context.Context) error { return s.api.Serve(ctx, listener, serverTLS) })
	}
	return err
}

func (s *Service) startMessaging(data string) (err error) {
	if s.messaging, err = messaging.Listen(s.file, data, s.log); err != nil {
		return err
	}
	s.gateway = s.messaging.Gateway
	s.run("the gateway", s.messaging.Run)
	if s.messaging.MQTT != nil {
		s.MQTT = s.messaging.MQTT.Addr().String()
		s.metrics.CountBrokerDiscards(s.messaging.MQTT.Dropped)
		if data == "" {
			s.log.Warn("retained messages and kept sessions are in memory only; name a folder for them with --data")
		}
	}
	s.MQTTSN = s.gateway.Addr().String()
	if settings, err := s.file.GatewayConfig(); err == nil && !s.gateway.Addr().Addr().IsLoopback() && len(settings.Subnets) == 0 {
		s.log.Warn("the gateway admits every address; list the subnets of the links, or gateway.subnets", "mqttsn", s.MQTTSN)
	}
	return nil
}

func (s *Service) leadAlone(ctx context.Context, folder string) error {
	records, err := store.Open(folder)
	if err != nil {
		return err
	}
	s.stops = append(s.stops, records.Close)
	end, err := s.lead(ctx, records, 0)
	if err == nil {
		s.stops = append(s.stops, end)
	}
	return err
}

func (s *Service) ready() error {
	return errors.Join(s.messaging.Ready(), s.switchesReady())
}

// run starts a part that lasts until Close.
func (s *Service) run(name string, part func(context.Context) error) {
	s.stops = append(s.stops, s.background(name, part))
}

// background runs part until the returned function is called. If part fails sooner, so does the service.
func (s *Service) background(name string, part func(context.Context) error) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := part(ctx); err != nil && ctx.Err() == nil {
			select {
			case s.failed <- fmt.Errorf("%s stopped: %w", name, err):
			default:
			}
		}
	}()
	return func() error {
		cancel()
		<-done
		return nil
	}
}

// Failed yields an error if a part stops by itself. The service should then be closed.
func (s *Service) Failed() <-chan error { return s.failed }

// Close lets requests under way finish, and stops everything. Rules stay in the switches.
func (s *Service) Close() error {
	var errs []error
	for _, stop := range slices.Backward(s.stops) {
		errs = append(errs, stop())
	}
	s.stops = nil
	return errors.Join(errs...)
}
