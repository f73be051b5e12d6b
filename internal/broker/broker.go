// Package broker is the embedded broker: [Embedded] stands behind a hub's
// sessions in place of an outside one, and [Start] runs it by itself.
package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"

	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/route"
)

// Config says where a broker listens and whom it lets in.
type Config struct {
	// Address is a TCP host:port.
	Address string
	// Users maps names to passwords. With none, anybody may connect.
	Users  map[string]string
	TLS    *tls.Config
	Logger *slog.Logger
}

// Broker is an MQTT broker with no gateway, no coordinator and no disk.
type Broker struct {
	*mqtt.Server
	close func() error
}

// Start listens, and serves until Close.
func Start(config Config) (*Broker, error) {
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	h := hub.New(route.Limits{}, config.Logger)
	settings := mqtt.Config{Address: config.Address, TLS: config.TLS, Hub: h, Logger: config.Logger}
	settings.Users = map[string]mqtt.User{}
	for name, password := range config.Users {
		settings.Users[name] = mqtt.User{Password: password}
	}
	h.Broker = NewEmbedded(h, nil)
	server, err := mqtt.Listen(settings)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	ran := make(chan error)
	go func() { ran <- h.Run(ctx) }()
	return &Broker{Server: server, close: sync.OnceValue(func() error {
		err := server.Close()
		stop()
		return errors.Join(err, <-ran)
	})}, nil
}

// Close disconnects every client, and returns when they have gone.
func (b *Broker) Close() error { return b.close() }
