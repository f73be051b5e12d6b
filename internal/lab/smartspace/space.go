package smartspace

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priodex/priodex/internal/active/flow"
	"github.com/priodex/priodex/internal/active/recovery"
	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/cli/load"
	snclient "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/mqttsn/gateway"
	"github.com/priodex/priodex/plan"
)

// The papers' population: 100 sensors and 10 clients for each reasoner. A
// sensor waits up to 3 s between readings, and the reasoners together update
// their services 10 times a second. Every client wants every service.
const (
	MaxClients         = 1000
	ClientsPerReasoner = 10
	sensorsPerReasoner = 100
	sensorRate         = 1 / 1.5
	serviceRate        = 10

	loopback = "127.0.0.1:0"
	// joining is how many participants connect or leave at once.
	joining = 32
)

// space is a broker, a gateway and a population, each member on a socket of its own.
type space struct {
	gateway            *gateway.Gateway
	air                air
	sensors, reasoners []*snclient.Client
	clients            []*client
	logger             *slog.Logger

	mu sync.Mutex
	// updates holds when each service update was published. Its index is its payload.
	updates []time.Time
	// stops ends the participants, and then the gateway and broker.
	leaves, stops []func()
}

type client struct {
	mu sync.Mutex
	// arrivals holds when each service update came, by its index.
	arrivals   map[uint32]time.Time
	duplicates int
}

func (c *client) receive(event flow.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	update := binary.BigEndian.Uint32(event.Payload)
	if _, seen := c.arrivals[update]; seen {
		c.duplicates++
	} else {
		c.arrivals[update] = event.Received
	}
}

func (c *client) has(update uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, ok := c.arrivals[update]
	return ok
}

// build returns a space to close even with an error.
func build(ctx context.Context, clients int, checks *recovery.Settings, seed uint64) (*space, error) {
	reasoners := clients / ClientsPerReasoner
	s := &space{air: air{random: rand.New(rand.NewPCG(seed, 1))}, logger: slog.New(slog.DiscardHandler),
		sensors:   make([]*snclient.Client, reasoners*sensorsPerReasoner),
		reasoners: make([]*snclient.Client, reasoners), clients: make([]*client, clients)}
	if err := s.serve(); err != nil {
		return s, err
	}
	group, joinCtx := errgroup.WithContext(ctx)
	group.SetLimit(joining)
	for i := range reasoners {
		group.Go(func() error { return s.addReasoner(joinCtx, i) })
	}
	for i := range s.sensors {
		group.Go(func() (err error) {
			if s.sensors[i], err = s.dial(joinCtx, nil); err == nil {
				err = s.sense(joinCtx, i) // registers the topic
			}
			return err
		})
	}
	for i := range s.clients {
		group.Go(func() error { return s.addClient(joinCtx, i, checks) })
	}
	if err := group.Wait(); err != nil {
		return s, fmt.Errorf("connecting %d participants, each with a socket: %w", reasoners+len(s.sensors)+clients, err)
	}
	return s, s.introduce(ctx)
}

// introduce has every client learn every service's topic id. An event waits
// for its REGISTER to be accepted, so until then none could be lost.
func (s *space) introduce(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for reasoner := range s.reasoners {
		update, err := s.update(ctx, reasoner)
		for i := 0; err == nil && i < len(s.clients); err = ctx.Err() {
			if s.clients[i].has(update) {
				i++
			} else {
				time.Sleep(time.Millisecond)
			}
		}
		if err != nil {
			return fmt.Errorf("introducing the services to the clients: %w", err)
		}
	}
	return nil
}

func (s *space) update(ctx context.Context, reasoner int) (update uint32, err error) {
	s.mu.Lock()
	update, session := uint32(len(s.updates)), s.reasoners[reasoner]
	s.updates = append(s.updates, time.Now())
	s.mu.Unlock()
	return update, session.Publish(ctx, snclient.Message{
		Topic: fmt.Sprint("service/", reasoner), Payload: binary.BigEndian.AppendUint32(nil, update)})
}

func (s *space) serve() error {
	b, err := broker.Start(broker.Config{Address: loopback, Logger: s.logger})
	if err != nil {
		return err
	}
	s.stops = append(s.stops, func() { b.Close() })
	if s.gateway, err = gateway.Listen(gateway.Config{Address: loopback, Broker: gateway.BrokerConfig{Dial: b.Dial}}); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = s.gateway.Run(ctx) }) // its failure shows as participants that cannot connect
	s.stops = append([]func(){cancel, running.Wait}, s.stops...)
	return nil
}

func (s *space) onClose(leave func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leaves = append(s.leaves, leave)
}

func (s *space) close() {
	s.air.setLoss(0)
	var group errgroup.Group
	group.SetLimit(joining)
	for _, leave := range s.leaves {
		group.Go(func() error { leave(); return nil })
	}
	_ = group.Wait() // none fails
	for _, stop := range s.stops {
		stop()
	}
}

func (s *space) dial(ctx context.Context, onMessage func(snclient.Message)) (*snclient.Client, error) {
	session, err := snclient.Dial(ctx, snclient.Config{Gateway: s.gateway.Addr().String(), Local: loopback,
		KeepAlive: time.Hour, MaxPacket: 256, OnMessage: onMessage, Logger: s.logger})
	if err == nil {
		s.onClose(func() { session.Close() })
	}
	return session, err
}

// addReasoner publishes a service after every so many readings of its sensors.
func (s *space) addReasoner(ctx context.Context, index int) error {
	perUpdate := float64(len(s.sensors)) * sensorRate / serviceRate
	readings := perUpdate * float64(index) / float64(len(s.reasoners))
	session, err := s.dial(ctx, func(snclient.Message) {
		if readings++; readings < perUpdate {
			return
		}
		readings -= perUpdate
		_, _ = s.update(context.Background(), index) // one that fails counts as not delivered
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.reasoners[index] = session
	s.mu.Unlock()
	_, err = session.Subscribe(ctx, fmt.Sprintf("sensor/%d/+", index), 0)
	return err
}

func (s *space) addClient(ctx context.Context, index int, checks *recovery.Settings) error {
	socket, err := net.ListenPacket("udp", loopback)
	if err != nil {
		return err
	}
	s.clients[index] = &client{arrivals: map[uint32]time.Time{}}
	connection, err := flow.Dial(ctx, flow.Config{Conn: radio{socket, &s.air}, Gateway: s.gateway.Addr().String(),
		Checks: checks, OnEvent: s.clients[index].receive, OnGap: func(uint64, string) {}, OnLost: func() {}, Logger: s.logger})
	if err != nil {
		socket.Close()
		return err
	}
	s.onClose(func() {
		connection.Close()
		socket.Close()
	})
	return connection.Subscribe(ctx, "service/+", 0)
}

func (s *space) sense(ctx context.Context, sensor int) error {
	return s.sensors[sensor].Publish(ctx, snclient.Message{
		Topic: fmt.Sprintf("sensor/%d/%d", sensor/sensorsPerReasoner, sensor), Payload: []byte("21.5")})
}

// runSensors returns nil when ctx ends.
func (s *space) runSensors(ctx context.Context, seed uint64) error {
	topics := make([]plan.Topic, len(s.sensors))
	for i := range topics {
		topics[i] = plan.Topic{Name: strconv.Itoa(i), Rate: sensorRate}
	}
	start := time.Now()
	for reading := range load.Renewal(topics, seed, func(random *rand.Rand) float64 { return 2 * random.Float64() }) {
		time.Sleep(time.Until(start.Add(reading.At)))
		sensor, _ := strconv.Atoi(reading.Topic)
		if err := s.sense(ctx, sensor); ctx.Err() != nil {
			break
		} else if err != nil {
			return fmt.Errorf("sensor %d: %w", sensor, err)
		}
	}
	return nil
}
