// Package ship is the part of the demo in which a ship loses its uplink and gets it back.
package ship

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/broker"
	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/service"
	"github.com/priodex/priodex/plan"
)

//go:embed ship.yaml
var settings []byte

const (
	// shortest leaves the bridge time to notice the outage.
	shortest = 6 * time.Second
	// quietAfter is the silence that shows the backlog to have drained.
	quietAfter = time.Second
	free       = "127.0.0.1:0"
)

// A voyage is a ship's service, its uplink, and a broker ashore with a subscriber.
type voyage struct {
	topics    []plan.Topic
	service   *service.Service
	uplink    *uplink
	publisher *load.Publisher
	stops     []func() error
}

// Run sails for about so long, with the uplink down for a third of that, and writes what reached the shore.
func Run(ctx context.Context, length time.Duration, out io.Writer) (err error) {
	length = max(length, shortest)
	var mu sync.Mutex
	r := &record{arrivals: map[string][]arrival{}}
	v, err := setSail(ctx, func(_ mqtt.Client, m mqtt.Message) {
		sequence, sent, _ := load.ParseStamp(m.Payload())
		mu.Lock()
		defer mu.Unlock()
		r.last = time.Now()
		r.arrivals[m.Topic()] = append(r.arrivals[m.Topic()], arrival{sequence, sent, r.last})
	})
	defer func() { err = errors.Join(err, v.end()) }()
	if err != nil {
		return err
	}
	r.lost, r.back = time.Now().Add(length/6), time.Now().Add(length/2)
	defer time.AfterFunc(length/6, func() { v.uplink.set(false) }).Stop()
	defer time.AfterFunc(length/2, func() { v.uplink.set(true) }).Stop()
	if r.sent, err = v.publish(ctx, length); ctx.Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	mu.Lock()
	defer mu.Unlock()
	for seen := (time.Time{}); !seen.Equal(r.last); mu.Lock() {
		seen = r.last
		mu.Unlock()
		time.Sleep(quietAfter)
	}
	return r.write(out)
}

// Serve keeps the ship behind a dashboard until ctx ends. Its uplink is down for 15 s of every 40.
func Serve(ctx context.Context, out io.Writer) (err error) {
	v, err := setSail(ctx, func(mqtt.Client, mqtt.Message) {})
	defer func() { err = errors.Join(err, v.end()) }()
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "A ship keeps losing its uplink. Watch that at http://%s/.\n", v.service.HTTP)
	for up := true; ctx.Err() == nil && err == nil; up = !up {
		v.uplink.set(up)
		_, err = v.publish(ctx, map[bool]time.Duration{true: 25 * time.Second, false: 15 * time.Second}[up])
	}
	return err
}

// setSail returns what it has started, even with an error.
func setSail(ctx context.Context, receive mqtt.MessageHandler) (v *voyage, err error) {
	v = new(voyage)
	// The outage is the point, so its warnings would only be noise.
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	shore, err := broker.Start(broker.Config{Address: free, Logger: log})
	if err != nil {
		return v, err
	}
	office := mqtt.NewClient(mqtt.NewClientOptions().AddBroker("tcp://" + shore.Addr().String()))
	v.stops = append(v.stops, shore.Close, func() error { office.Disconnect(100); return nil })
	if err := errors.Join(await(office.Connect()), await(office.Subscribe("#", 1, receive))); err != nil {
		return v, err
	}
	if v.uplink, err = openUplink(shore.Addr().String()); err != nil {
		return v, err
	}
	v.stops = append(v.stops, v.uplink.close)
	file, err := config.Parse("ship.yaml", settings, func(file *config.File) {
		file.Listen = config.Listen{HTTP: free, MQTT: free, MQTTSN: free}
		file.Bridges[0].URL = config.URLs{access.URL(v.uplink.Addr().String())}
	})
	if err != nil {
		return v, err
	}
	folder, err := os.MkdirTemp("", "priodex-demo-")
	if err != nil {
		return v, err
	}
	v.topics, v.stops = file.Topics, append(v.stops, func() error { return os.RemoveAll(folder) })
	if v.service, err = service.Start(ctx, service.Config{File: file, Data: folder, Version: "demo", Logger: log}); err != nil {
		return v, err
	}
	v.stops = append(v.stops, v.service.Close)
	if v.publisher, err = load.Dial(ctx, load.Broker{URL: v.service.MQTT}); err == nil {
		v.stops = append(v.stops, func() error { v.publisher.Close(); return nil })
	}
	return v, err
}

func await(token mqtt.Token) error {
	token.Wait()
	return token.Error()
}

func (v *voyage) publish(ctx context.Context, length time.Duration) (load.Summary, error) {
	return v.publisher.Run(ctx, load.Fixed(v.topics, 1), load.Options{Duration: length, Stamp: true, QoS: 1})
}

func (v *voyage) end() (err error) {
	for _, stop := range slices.Backward(v.stops) {
		err = errors.Join(err, stop())
	}
	return err
}
