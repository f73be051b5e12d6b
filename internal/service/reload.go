package service

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/priodex/priodex/internal/config"
)

// Reload puts a new file in force. If it fails, nothing has changed.
func (s *Service) Reload(ctx context.Context, file *config.File) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	was, now := fixedAtStart(s.file), fixedAtStart(file)
	for _, key := range slices.Sorted(maps.Keys(now)) {
		if !reflect.DeepEqual(was[key], now[key]) {
			return fmt.Errorf("%s: changes only with a restart", key)
		}
	}
	return s.messaging.Reload(file, func() error {
		if s.leading != nil {
			if err := s.leading.Reload(ctx, file); err != nil {
				return err
			}
		}
		s.file = file
		s.api.Configure(file)
		return nil
	})
}

// fixedAtStart returns the settings that sockets were opened with, by key.
func fixedAtStart(file *config.File) map[string]any {
	gateway := file.Gateway
	gateway.Subnets, gateway.Permissions, gateway.Advertise = nil, nil, ""
	return map[string]any{
		"listen": file.Listen, "broker": file.Broker, "mqtt": file.MQTT, "etcd": file.Etcd, "enforcement": file.Enforcement,
		"access.tls": file.Access.TLS, "limits.connections": file.Limits.Connections,
		"gateway (other than its subnets, permissions and advertise)": gateway,
	}
}
